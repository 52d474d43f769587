import { catchRefusal, invalid, quoted } from "./errors.js";
import { fieldsOf, unquote } from "./json.js";
import { checkKey, checkTableName } from "./limits.js";
import { Reader } from "./reader.js";
import { sortedSet } from "./text.js";
import { idOf, POLICIES, type Policy } from "./types.js";

/** The part of a Synclane schema that concerns a backend, with the keys that the TOML has. */
export interface SyncSchema {
  tables: Record<string, { references?: Record<string, string>; on_conflict?: Policy }>;
}

interface Table {
  references: [field: string, parent: string][];
  policy?: Policy;
}

/** A checked schema. An empty schema allows every table. */
export class Schema {
  /** The schema in canonical form. Two schemas have the same text if a backend treats them alike. */
  readonly text: string;
  /** The references in canonical form, to notice when they change. */
  readonly references: string;
  private readonly tables = new Map<string, Table>();
  private readonly referenced = new Set<string>();

  constructor(schema?: Reader) {
    const tables = schema?.maybe("object", "tables") ?? new Reader({}, "tables");
    for (const name of sortedSet(tables.names())) {
      checkTableName(name);
      const table = tables.object(name);
      const given = table.maybe("object", "references") ?? new Reader({}, "references");
      const references: Table["references"] = [];
      for (const field of sortedSet(given.names())) {
        const parent = given.text(field);
        if (!tables.has(parent)) {
          const reference = `the field ${quoted(field)} of ${name} refers to ${quoted(parent)}`;
          throw invalid(`${reference}, which is not in the schema`);
        }
        references.push([field, parent]);
        this.referenced.add(parent);
      }
      const policy = table.has("on_conflict") ? table.oneOf("on_conflict", POLICIES) : undefined;
      this.tables.set(name, { references, policy });
    }
    const plain = Array.from(this.tables, ([name, { references, policy }]) => {
      return [name, { references: Object.fromEntries(references), on_conflict: policy }] as const;
    });
    this.text = JSON.stringify({ tables: Object.fromEntries(plain) });
    const edges = [...this.tables].flatMap(([name, table]) => table.references.map((to) => [name, ...to]));
    this.references = JSON.stringify(edges);
  }

  checkTable(name: string): void {
    if (this.tables.size > 0 && !this.tables.has(name)) {
      throw invalid(`the table ${quoted(name)} is not in the schema`);
    }
  }

  policy(table: string): Policy | undefined {
    return this.tables.get(table)?.policy;
  }

  isReferenced(table: string): boolean {
    return this.referenced.has(table);
  }

  /** The ids of the records that a record of `table` refers to, sorted and distinct. */
  parents(table: string, payload: string | undefined): string[] {
    const references = this.tables.get(table)?.references ?? [];
    if (references.length === 0 || !payload?.startsWith("{")) return [];
    const fields = fieldsOf(payload);
    return sortedSet(
      references.flatMap(([field, parent]) => {
        const key = asKey(fields.get(field)?.value ?? "null");
        return key === undefined ? [] : [idOf({ table: parent, key })];
      }),
    );
  }
}

/** A string refers to that key and an integer to its digits. Other values refer to nothing. */
function asKey(json: string): string | undefined {
  if (!/^("|-?\d+$)/.test(json)) return undefined;
  const key = json.startsWith('"') ? unquote(json) : json;
  const checked = catchRefusal(() => {
    checkKey(key);
    return key;
  });
  return typeof checked === "string" ? checked : undefined;
}
