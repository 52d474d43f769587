import { Budget, OverBudget, sizeOf } from "./budget.js";
import { relink, UNLINK_COST } from "./links.js";
import { hasMembers, roleOf } from "./members.js";
import type { MutationCtx, Workspace } from "./tables.js";

/** How much history to keep, in milliseconds. */
export interface Retention {
  /** Changes younger than this stay. 30 days by default. */
  retentionMs: number;
  /**
   * A device that reported its cursor within this time stops compaction at that cursor, but keeps no change
   * that is itself older than this. 90 days by default.
   */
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
/** With this many active devices, one step cannot read them all, so it waits as long as any device could make it. */
const MAX_ACTIVE_DEVICES = 8000;

/** Moves the horizon as far as `policy` allows, and removes some of what is below it. */
export async function compactionStep(ctx: MutationCtx, workspace: Workspace, policy: Retention): Promise<Compacted> {
  const [id, now, budget] = [workspace.workspace, Date.now(), new Budget()];
  const olderThan = (period: number) => lastVersionBy(ctx, id, workspace.horizon, now - period);
  const aged = await olderThan(policy.retentionMs);
  // No device keeps a change that is older than the device expiry, however often it reports.
  const overdue = await olderThan(Math.max(policy.retentionMs, policy.deviceExpiryMs));
  budget.charge({ bytesRead: 3 * STEP_SIZE * 512 });
  const range = { from: overdue.version, to: aged.version };
  const allowed = await slowestCursor(ctx, budget, id, now - policy.deviceExpiryMs, range);
  // Hooks must see a tombstone before it goes.
  const horizon = Math.max(workspace.horizon, Math.min(allowed, workspace.mirroredUpTo));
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
      await removeMove(ctx, old);
      await ctx.db.delete("synclaneSuperseded", old._id);
      step.removedChanges++;
    }
    const tombstones = ctx.db
      .query("synclaneRecords")
      .withIndex("by_deleted", (q) => q.eq("workspace", id).eq("deleted", true).lte("version", horizon));
    for await (const tombstone of tombstones) {
      budgetForDelete(tombstone, tombstone.links.length);
      await removeMove(ctx, tombstone);
      await relink(ctx, new Budget(), tombstone, []);
      await ctx.db.delete("synclaneRecords", tombstone._id);
      step.removedTombstones++;
    }
    const lostRoles = ctx.db
      .query("synclaneAccess")
      .withIndex("by_lost", (q) => q.eq("workspace", id).eq("lost", true).lte("version", horizon));
    for await (const entry of lostRoles) {
      budgetForDelete(entry);
      await ctx.db.delete("synclaneAccess", entry._id);
    }
    const old = await lastVersionBy(ctx, id, 0, now - Math.max(policy.receiptRetentionMs, policy.retentionMs));
    await expireReceipts(ctx, id, Math.min(old.version, horizon), budgetForDelete);
    step.done = [aged, old].every(({ version, isFinal }) => isFinal || version > horizon);
  } catch (error) {
    if (!(error instanceof OverBudget)) throw error;
  }
  return step;
}

/** Removes the row that a change has in `synclaneMoves`, if it has one. */
async function removeMove(
  ctx: MutationCtx,
  { workspace, version, leftRealm }: { workspace: string; version: number; leftRealm?: string },
): Promise<void> {
  if (leftRealm === undefined) return;
  const move = await ctx.db
    .query("synclaneMoves")
    .withIndex("by_version", (q) => q.eq("workspace", workspace).eq("version", version))
    .first();
  if (move) await ctx.db.delete("synclaneMoves", move._id);
}

/**
 * The lowest cursor from `from` on that compaction must wait for, or `to` if there is none below that.
 * A device that is further behind has to scan in any case, and one whose user is no member cannot read.
 */
async function slowestCursor(
  ctx: MutationCtx,
  budget: Budget,
  workspace: string,
  seenAfter: number,
  { from, to }: { from: number; to: number },
): Promise<number> {
  const devices = await ctx.db
    .query("synclaneDevices")
    .withIndex("by_seen", (q) => q.eq("workspace", workspace).gt("seen", seenAfter))
    .take(MAX_ACTIVE_DEVICES);
  budget.charge({ bytesRead: sizeOf(devices) });
  if (devices.length === MAX_ACTIVE_DEVICES) return from;

  const behind = devices.filter(({ cursor }) => cursor >= from && cursor < to).sort((a, b) => a.cursor - b.cursor);
  // A workspace with no members is one whose gateway admits users by itself.
  const checksMembers = behind.length > 0 && (await hasMembers(ctx, workspace));
  const strangers = new Set<string>();
  for (const { cursor, owner } of behind) {
    if (owner === undefined || !checksMembers || strangers.size >= STEP_SIZE) return cursor;
    if (strangers.has(owner)) continue;
    budget.charge({ ranges: 1 });
    if (await roleOf(ctx, workspace, owner)) return cursor;
    strangers.add(owner);
  }
  return to;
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
