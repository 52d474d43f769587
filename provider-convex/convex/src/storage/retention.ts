import { quoted, SyncError } from "../model/errors.js";
import { Budget, OverBudget, sizeOf } from "./budget.js";
import { relink, UNLINK_COST } from "./links.js";
import type { MutationCtx, Workspace } from "./tables.js";

/** How much history to keep, in milliseconds. */
export interface Retention {
  /** Changes younger than this stay. 30 days by default. */
  retentionMs: number;
  /** A device that reported its cursor within this time stops compaction at that cursor. 90 days by default. */
  deviceExpiryMs: number;
  /** How long a resent operation is recognised as a duplicate. A year by default. */
  receiptRetentionMs: number;
}

export interface Compacted {
  horizon: number;
  removedChanges: number;
  removedTombstones: number;
  /** Whether another step would find nothing to do. */
  done: boolean;
}

/** The documents that a step removes, and the commits that it looks at. */
const STEP_SIZE = 500;
/** With this many active devices, one step cannot read them all, so the horizon does not move. */
const MAX_ACTIVE_DEVICES = 8000;

/** Notes how far a device has read. The first report with a user claims the device. */
export async function reportCursor(
  ctx: MutationCtx,
  report: { workspace: string; device: string; cursor: number },
  user: string | undefined,
): Promise<void> {
  const known = await ctx.db
    .query("synclaneDevices")
    .withIndex("by_device", (q) => q.eq("workspace", report.workspace).eq("device", report.device))
    .first();
  const owner = known?.owner ?? user;
  if (user !== undefined && user !== owner) {
    throw new SyncError("forbidden", `device ${quoted(report.device)} belongs to another user`);
  }
  const device = { ...report, seen: Date.now(), owner };
  if (known) await ctx.db.replace("synclaneDevices", known._id, device);
  else await ctx.db.insert("synclaneDevices", device);
}

/** Moves the horizon as far as `policy` allows, and removes some of what is below it. */
export async function compactionStep(ctx: MutationCtx, workspace: Workspace, policy: Retention): Promise<Compacted> {
  const [id, now, budget] = [workspace.workspace, Date.now(), new Budget()];
  const aged = await lastVersionBy(ctx, id, workspace.horizon, now - policy.retentionMs);
  const devices = await ctx.db
    .query("synclaneDevices")
    .withIndex("by_seen", (q) => q.eq("workspace", id).gt("seen", now - policy.deviceExpiryMs))
    .take(MAX_ACTIVE_DEVICES);
  budget.charge({ bytesRead: sizeOf(devices) + 2 * STEP_SIZE * 512 });
  const slowestCursor = devices.length === MAX_ACTIVE_DEVICES ? 0 : Math.min(...devices.map((device) => device.cursor));
  // Hooks must see a tombstone before it goes.
  const horizon = Math.max(workspace.horizon, Math.min(aged.version, slowestCursor, workspace.mirroredUpTo));
  if (horizon > workspace.horizon) await ctx.db.patch("synclaneWorkspaces", workspace._id, { horizon });

  const step = { horizon, removedChanges: 0, removedTombstones: 0, done: false };
  const budgetForDelete = (document: object, links = 0): void => {
    // Charging eight ranges for each document limits a step to about `STEP_SIZE` documents.
    const unlinking = { ranges: 8 + links * UNLINK_COST.ranges, documentsWritten: 1 + links };
    budget.spend({ ...unlinking, bytesRead: 2 * sizeOf(document) + links * UNLINK_COST.bytesRead });
  };
  try {
    // Superseded changes go first, so that no put ever outlives the tombstone after it.
    const superseded = ctx.db.query("synclaneSuperseded");
    for await (const old of superseded.withIndex("by_version", (q) => q.eq("workspace", id).lte("version", horizon))) {
      budgetForDelete(old);
      await ctx.db.delete("synclaneSuperseded", old._id);
      step.removedChanges++;
    }
    const tombstones = ctx.db
      .query("synclaneRecords")
      .withIndex("by_deleted", (q) => q.eq("workspace", id).eq("deleted", true).lte("version", horizon));
    for await (const tombstone of tombstones) {
      budgetForDelete(tombstone, tombstone.links.length);
      await relink(ctx, new Budget(), tombstone, []);
      await ctx.db.delete("synclaneRecords", tombstone._id);
      step.removedTombstones++;
    }
    const old = await lastVersionBy(ctx, id, 0, now - Math.max(policy.receiptRetentionMs, policy.retentionMs));
    await expireReceipts(ctx, id, Math.min(old.version, horizon), budgetForDelete);
    step.done = [aged, old].every(({ version, isFinal }) => isFinal || version > horizon);
  } catch (error) {
    if (!(error instanceof OverBudget)) throw error;
  }
  return step;
}

/**
 * Removes the receipts and commits below `version`. The commit at `version` stays, to give lower cursors a
 * checkpoint.
 */
async function expireReceipts(
  ctx: MutationCtx,
  workspace: string,
  version: number,
  budgetForDelete: (document: object) => void,
): Promise<void> {
  const receipts = ctx.db
    .query("synclaneReceipts")
    .withIndex("by_version", (q) => q.eq("workspace", workspace).lt("version", version));
  for await (const receipt of receipts) {
    budgetForDelete(receipt);
    await ctx.db.delete("synclaneReceipts", receipt._id);
  }
  const commits = ctx.db
    .query("synclaneCommits")
    .withIndex("by_last", (q) => q.eq("workspace", workspace).lt("last", version));
  for await (const commit of commits) {
    budgetForDelete(commit);
    await ctx.db.delete("synclaneCommits", commit._id);
  }
}

/** The last version up to which every commit after `after` was made by `time`, as far as one step looks. */
async function lastVersionBy(
  ctx: MutationCtx,
  workspace: string,
  after: number,
  time: number,
): Promise<{ version: number; isFinal: boolean }> {
  const commits = ctx.db
    .query("synclaneCommits")
    .withIndex("by_last", (q) => q.eq("workspace", workspace).gt("last", after));
  let [version, count] = [after, 0];
  for await (const commit of commits) {
    if (commit.at > time) break;
    version = commit.last;
    if (++count === STEP_SIZE) return { version, isFinal: false };
  }
  return { version, isFinal: true };
}
