// The access rules are stored with the data, once for the deployment, and every call obeys the stored ones.
// A deploy, or a server that starts, may make them stricter. Only `setRules` makes them looser.

import { catchRefusal, invalid, SyncError } from "../model/errors.js";
import { Reader } from "../model/reader.js";
import { Schema } from "../model/schema.js";
import { describeWidening } from "../model/widening.js";
import type { Settings } from "./settings.js";
import type { Doc, MutationCtx, QueryCtx } from "./tables.js";

type Stored = Doc<"synclaneRules"> | null;

/** The rules in force, or the stored ones while a deploy with looser rules is refused. Empty if there are none. */
export async function currentRules(ctx: QueryCtx, settings: Settings): Promise<Schema> {
  const stored = await findRules(ctx);
  const rules = catchRefusal(() => resolve(stored, settings, undefined));
  return rules instanceof SyncError ? decode(stored) : rules;
}

/** The rules for a query to work under. `offered` is the schema that a server brings. */
export async function rulesInForce(ctx: QueryCtx, settings: Settings, offered?: Schema): Promise<Schema> {
  return resolve(await findRules(ctx), settings, offered);
}

/** The same for a mutation, which also stores the rules if they are new. */
export async function adoptRules(ctx: MutationCtx, settings: Settings, offered?: Schema): Promise<Schema> {
  const stored = await findRules(ctx);
  const rules = resolve(stored, settings, offered);
  await save(ctx, settings, stored, rules);
  return rules;
}

/** Stores the rules of a server that starts with `schema`. Throws if they may allow someone more. */
export async function startWithRules(ctx: MutationCtx, settings: Settings, schema: Schema): Promise<void> {
  if (schema.tableNames.length === 0) return;
  const stored = await findRules(ctx);
  const widening = describeWidening(schema, decode(stored));
  if (widening !== undefined) throw invalid(widening);
  await save(ctx, settings, stored, schema.storedPart());
}

/** Stores the rules of `schema`, whatever they were. */
export async function setRules(ctx: MutationCtx, settings: Settings, schema: Schema): Promise<void> {
  const [stored, row] = [await findRules(ctx), rowOf(settings, schema.storedPart())];
  if (stored) await ctx.db.replace("synclaneRules", stored._id, row);
  else await ctx.db.insert("synclaneRules", row);
}

// The refusals are `unavailable`, so that devices keep their writes until an operator has acted.
function resolve(stored: Stored, settings: Settings, offered: Schema | undefined): Schema {
  const [rules, declared] = [decode(stored), declaredRules(settings)];
  if (declared && declared.text !== stored?.declared) {
    const widening = describeWidening(declared, rules);
    if (widening !== undefined) throw new SyncError("unavailable", `in convex/synclane.ts, ${widening}`);
    return declared;
  }
  if (!offered?.hasAccessRules || rules.hasAccessRules) return rules;
  // The data was restored from a backup that is older than the rules.
  if (!stored) return offered.storedPart();
  throw new SyncError("unavailable", "the access rules are no longer stored with the data; restart the server");
}

async function save(ctx: MutationCtx, settings: Settings, stored: Stored, rules: Schema): Promise<void> {
  const { text, declared } = rowOf(settings, rules);
  const isChanged = stored ? stored.text !== text || stored.declared !== declared : rules.hasAccessRules;
  if (isChanged) await setRules(ctx, settings, rules);
}

function rowOf(settings: Settings, rules: Schema): { text: string; declared?: string } {
  return { text: rules.text, declared: declaredRules(settings)?.text };
}

/** Undefined if the functions declare no tables, which leaves the stored rules as they are. */
function declaredRules({ schema }: Settings): Schema | undefined {
  return schema?.tableNames.length ? schema.storedPart() : undefined;
}

function findRules(ctx: QueryCtx): Promise<Stored> {
  return ctx.db.query("synclaneRules").first();
}

function decode(stored: Stored): Schema {
  return new Schema(stored ? Reader.parse(stored.text) : undefined);
}
