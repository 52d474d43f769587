import { cascadeTo } from "../merge/cascade.js";
import type { Schema } from "../model/schema.js";
import { type Change, scopeCovers, keyOf } from "../model/types.js";
import { OverBudget, sizeOf } from "./budget.js";
import { childrenOf } from "./links.js";
import { Records } from "./records.js";
import type { Doc, MutationCtx, Workspace } from "./tables.js";

/** The most children and parents that one step handles. */
const STEP_SIZE = 500;

type Pending = Doc<"synclaneCascades">;

/** One step of the cascades that were too large for the push that began them. */
export async function cascadeStep(ctx: MutationCtx, workspace: Workspace, schema: Schema): Promise<void> {
  const records = new Records(ctx, workspace, schema);
  const changes: Change[] = [];
  let queue: Pending[] = [];
  /** Takes the oldest pending cascade. Those that this step adds are newer, so the queue stays in order. */
  const oldest = async (): Promise<Pending | undefined> => {
    if (queue.length === 0) {
      queue = await ctx.db
        .query("synclaneCascades")
        .withIndex("by_version", (q) => q.eq("workspace", workspace.workspace))
        .take(STEP_SIZE);
      records.budget.charge({ ranges: 1, bytesRead: sizeOf(queue) });
    }
    return queue.shift();
  };

  let pending = await oldest();
  try {
    for (let room = STEP_SIZE; pending && room > 0; room--) {
      records.budget.spend({ ranges: 1, documentsWritten: 1, bytesRead: 4096 });
      const children = await childrenOf(ctx, records.budget, pending, room);
      for (const child of children) {
        await deleteChild(records, pending, child, changes);
        pending.after = child;
      }
      room -= children.length;
      if (room === 0) break;
      await ctx.db.delete("synclaneCascades", pending._id);
      pending = await oldest();
    }
  } catch (error) {
    if (!(error instanceof OverBudget)) throw error;
  }
  if (pending) await ctx.db.patch("synclaneCascades", pending._id, { after: pending.after });
  workspace.cascading = pending !== undefined;
  await records.append(changes);
}

async function deleteChild(records: Records, pending: Pending, id: string, changes: Change[]): Promise<void> {
  const { ctx, workspace, schema } = records;
  const { parent, stamp, project, user, seenVersion } = pending;
  await records.load([id]);
  const [key, child] = [keyOf(id), records.states.get(id)];
  if (!child || child.version > pending.version || !schema.parents(key.table, child.payload).includes(parent)) return;

  // The delete is already committed and cannot be rejected, so a child in another project is skipped.
  if (!scopeCovers(pending, child.project)) return;

  const version = workspace.head + changes.length + 1;
  const [tombstone, change] = cascadeTo(pending, id, child, version);
  records.budget.spend({ documentsWritten: 1, bytesWritten: 2560 });
  records.reserve(change, tombstone);
  records.states.set(id, tombstone);
  changes.push(change);
  if (schema.isReferenced(key.table)) {
    const next = { workspace: workspace.workspace, parent: id, version, stamp, project, user, seenVersion, after: "" };
    await ctx.db.insert("synclaneCascades", next);
  }
}
