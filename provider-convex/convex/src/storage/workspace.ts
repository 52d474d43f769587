import { Reader } from "../model/reader.js";
import { Schema } from "../model/schema.js";
import type { Settings } from "./settings.js";
import type { MutationCtx, QueryCtx, Workspace } from "./tables.js";

export function findWorkspace(ctx: QueryCtx, workspace: string): Promise<Workspace | null> {
  return ctx.db
    .query("synclaneWorkspaces")
    .withIndex("by_workspace", (q) => q.eq("workspace", workspace))
    .first();
}

export async function openWorkspace(ctx: MutationCtx, workspace: string): Promise<Workspace> {
  const found = await findWorkspace(ctx, workspace);
  if (found) return found;
  const { text: schema, references } = new Schema();
  const fields = { workspace, head: 0, horizon: 0, schema, references, cascading: false };
  const made = { ...fields, mirrors: "", mirroredUpTo: 0, turn: 0 };
  return { ...made, _id: await ctx.db.insert("synclaneWorkspaces", made), _creationTime: 0 };
}

/**
 * Returns the schema in effect: that of the functions, or else `offered`, or else the stored one, under
 * the access `rules`. If the references, the realms or the hooks have changed, it marks the work that this
 * causes in `workspace`.
 */
export function applySettings(workspace: Workspace, settings: Settings, rules: Schema, offered?: Schema): Schema {
  const own = settings.schema ?? offered ?? new Schema(Reader.parse(workspace.schema));
  // Only a gateway's schema is stored. A schema that the functions declare must stop applying once it is removed.
  workspace.schema = (settings.schema ? new Schema() : own).text;
  const schema = own.under(rules);
  if (workspace.placement !== schema.placement) {
    workspace.placement = schema.placement;
    startReindex(workspace);
  }
  if (workspace.references !== schema.references) {
    workspace.references = schema.references;
    // Links that are no longer needed do no harm; only missing ones do.
    const needsLinks = workspace.head > 0 && schema.references !== new Schema().references;
    workspace.linkedUpTo = needsLinks ? 0 : undefined;
  }
  if (workspace.mirrors !== settings.mirrors) {
    workspace.mirrors = settings.mirrors;
    workspace.mirroredUpTo = 0;
  }
  return schema;
}

export function startReindex(workspace: Workspace): void {
  if (workspace.head > 0) workspace.reindexing = { stage: 0, after: 0 };
}

/**
 * Whether every record is in the realm that `rules` give it. During a large move, the descendants that are
 * yet to follow are not. During a large cascade, grants that it is yet to delete still count.
 */
export function isReadable(workspace: Workspace, rules: Schema): boolean {
  const isPlaced = workspace.head === 0 || workspace.placement === rules.placement;
  return isPlaced && !workspace.reindexing && !(workspace.cascading && rules.hasRealms);
}

/** A value that changes whenever a subscriber has to pull although the head has not moved. */
export function generationOf(workspace: Workspace | null, rules: Schema): string | undefined {
  if (workspace && !isReadable(workspace, rules)) return "pending";
  return rules.hasRealms ? (workspace?.generation ?? "0") : undefined;
}

export async function saveWorkspace(ctx: MutationCtx, workspace: Workspace): Promise<void> {
  await ctx.db.replace("synclaneWorkspaces", workspace._id, withoutSystemFields(workspace));
}

export function withoutSystemFields<T extends object>(document: T): Omit<T, "_id" | "_creationTime"> {
  const fields = Object.entries(document).filter(([name]) => !name.startsWith("_"));
  return Object.fromEntries(fields) as T;
}
