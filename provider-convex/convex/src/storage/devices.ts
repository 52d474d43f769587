// The cursors that devices report. Compaction waits for the devices that are still reading.

import { quoted, SyncError } from "../model/errors.js";
import type { MutationCtx, QueryCtx } from "./tables.js";

/** The devices of one user that a workspace keeps. It equals `Limits::DEVICES_PER_USER` in core. */
const DEVICES_PER_USER = 32;
/** The most devices that one call deletes. Only data in format 1, which had no cap, can have more for one user. */
const MAX_DELETED = 500;

/** Stores how far a device has read. The first report with a user claims the device. */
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
  if (owner !== undefined) {
    const devices = await devicesOf(ctx, report.workspace, owner);
    const others = devices.filter(({ device }) => device !== report.device);
    for (const { _id } of others.slice(DEVICES_PER_USER - 1)) await ctx.db.delete("synclaneDevices", _id);
  }
  const device = { ...report, seen: Date.now(), owner };
  if (known) await ctx.db.replace("synclaneDevices", known._id, device);
  else await ctx.db.insert("synclaneDevices", device);
}

export async function removeDevices(ctx: MutationCtx, workspace: string, owner: string): Promise<void> {
  for (const { _id } of await devicesOf(ctx, workspace, owner)) await ctx.db.delete("synclaneDevices", _id);
}

/** The devices of `owner`, the most recently seen first. */
function devicesOf(ctx: QueryCtx, workspace: string, owner: string) {
  return ctx.db
    .query("synclaneDevices")
    .withIndex("by_owner", (q) => q.eq("workspace", workspace).eq("owner", owner))
    .order("desc")
    .take(MAX_DELETED);
}
