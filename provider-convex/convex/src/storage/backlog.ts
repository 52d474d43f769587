// Work that did not fit the transaction that caused it: cascades, links and mirrors.

import { makeFunctionReference } from "convex/server";
import { MIB } from "../model/limits.js";
import type { Settings } from "../settings.js";
import { cascadeStep } from "./cascades.js";
import { linkStep } from "./links.js";
import type { MutationCtx, Workspace } from "./tables.js";
import { adoptRules, saveWorkspace } from "./workspace.js";

/** A caller that waits for the backlog works it off itself; the scheduler takes over if it goes away. */
export const YIELD_MS = 2000;
/** The records that hooks are shown in one transaction. */
const MIRROR_STEP = 500;

const resume = makeFunctionReference<"mutation", { workspace: string; turn: number }>("synclane:resume");

/** Whether pushes may have to wait for the backlog. */
export function isBusy(workspace: Workspace): boolean {
  return workspace.cascading || workspace.linkedUpTo !== undefined;
}

/** Does one transaction's worth of the backlog, and schedules the next `delay` milliseconds on. */
export async function backlogStep(
  ctx: MutationCtx,
  settings: Settings,
  workspace: Workspace,
  delay: number,
): Promise<void> {
  const schema = adoptRules(workspace, settings);
  if (workspace.linkedUpTo !== undefined) await linkStep(ctx, workspace, schema);
  else if (workspace.cascading) await cascadeStep(ctx, workspace, schema);
  await finishTurn(ctx, settings, workspace, isBusy(workspace) ? delay : 0);
}

/** Ends a transaction that changed `workspace`: runs the hooks that fit, schedules the rest, and saves. */
export async function finishTurn(
  ctx: MutationCtx,
  settings: Settings,
  workspace: Workspace,
  delay: number,
): Promise<void> {
  if (settings.mirrors === "") workspace.mirroredUpTo = workspace.head;
  if (workspace.mirroredUpTo < workspace.head) await mirrorStep(ctx, settings, workspace);
  if (isBusy(workspace) || workspace.mirroredUpTo < workspace.head) {
    await ctx.scheduler.runAfter(delay, resume, { workspace: workspace.workspace, turn: ++workspace.turn });
  }
  await saveWorkspace(ctx, workspace);
}

async function mirrorStep(ctx: MutationCtx, settings: Settings, workspace: Workspace): Promise<void> {
  if (!(await hasRoomForHook(ctx))) return;
  const records = ctx.db
    .query("synclaneRecords")
    .withIndex("by_version", (q) => q.eq("workspace", workspace.workspace).gt("version", workspace.mirroredUpTo));
  let count = 0;
  for await (const record of records) {
    await settings.apply(ctx, record);
    workspace.mirroredUpTo = record.version;
    if (++count >= MIRROR_STEP || !(await hasRoomForHook(ctx))) return;
  }
  workspace.mirroredUpTo = workspace.head;
}

/** What a hook costs is the application's business, so Convex is asked what is left. */
async function hasRoomForHook(ctx: MutationCtx): Promise<boolean> {
  const used = await ctx.meta.getTransactionMetrics();
  const counts = [used.databaseQueries, used.documentsRead, used.documentsWritten];
  const bytes = [used.bytesRead, used.bytesWritten];
  return counts.every(({ remaining }) => remaining >= 128) && bytes.every(({ remaining }) => remaining >= 4 * MIB);
}
