// Compares two sets of access rules, so that looser ones never take effect by accident.

import { hasAnyRule, WRITE_RULES } from "./rules.js";
import type { Schema } from "./schema.js";

/** Says by which key `schema` may allow someone more than `stored` does, if it may. */
export function describeWidening(schema: Schema, stored: Schema): string | undefined {
  for (const table of [...stored.tableNames, ...schema.tableNames]) {
    const key = widenedKey(schema, stored, table);
    if (key === undefined) continue;
    return (
      `the key \`${key}\` of the table ${table} may allow more than the access rules that are stored with the data; ` +
      "if that is meant, run `synclane rules --set` with this schema first"
    );
  }
  return undefined;
}

function widenedKey(schema: Schema, stored: Schema, table: string): string | undefined {
  const [before, after] = [stored.rulesOf(table), schema.rulesOf(table)];
  const home = (each: Schema) => JSON.stringify([each.rulesOf(table).realm, each.realmParent(table)]);
  const isMoved = home(stored) !== home(schema);
  // In a realm, "owner" no longer means an owner of the workspace.
  if (isMoved && (before.realm || before.write === "owner" || before.author !== undefined)) return "realm";

  // Others' deletes would cascade into the table.
  const old = new Map(stored.referencesOf(table));
  const gainsReference = schema.referencesOf(table).some(([field, parent]) => old.get(field) !== parent);
  if (!isMoved && hasAnyRule(before) && gainsReference) return "references";

  // Grants in realms that did not exist before show nothing that was private.
  const wasPrivate = schema.ancestors(table).some((name) => stored.rulesOf(name).realm);
  const known = new Set(before.grants?.map((grant) => JSON.stringify(grant)));
  if (wasPrivate && after.grants?.some((grant) => !known.has(JSON.stringify(grant)))) return "grants";

  if (WRITE_RULES.indexOf(after.write ?? "editor") < WRITE_RULES.indexOf(before.write ?? "editor")) return "write";
  if (before.author !== undefined && before.author !== after.author) return "author";
  return before.read_only?.some((field) => !after.read_only?.includes(field)) ? "read_only" : undefined;
}
