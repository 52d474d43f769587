import type { GenericDataModel, GenericMutationCtx, GenericQueryCtx } from "convex/server";
import { checkId } from "../model/limits.js";
import type { Role } from "../model/types.js";
import { removeDevices } from "./devices.js";
import type { Doc, MutationCtx, QueryCtx } from "./tables.js";

// Applications call these from their own functions, with their own context. They check no permissions.

/** The role of `user` in `workspace`, or none for a stranger. */
export async function roleOf<M extends GenericDataModel>(
  ctx: GenericQueryCtx<M>,
  workspace: string,
  user: string,
): Promise<Role | undefined> {
  return (await findMember(ctx as unknown as QueryCtx, workspace, user))?.role;
}

/** Adds a member, or changes their role. */
export async function setMember<M extends GenericDataModel>(
  context: GenericMutationCtx<M>,
  workspace: string,
  user: string,
  role: Role,
): Promise<void> {
  checkId("workspaceId", workspace);
  checkId("userId", user);
  const ctx = context as unknown as MutationCtx;
  const member = await findMember(ctx, workspace, user);
  if (member) await ctx.db.patch("synclaneMembers", member._id, { role });
  else await ctx.db.insert("synclaneMembers", { workspace, user, role });
}

/** Removes a member and the cursors of their devices. Returns whether there was such a member. */
export async function removeMember<M extends GenericDataModel>(
  context: GenericMutationCtx<M>,
  workspace: string,
  user: string,
): Promise<boolean> {
  const ctx = context as unknown as MutationCtx;
  const member = await findMember(ctx, workspace, user);
  if (member) await ctx.db.delete("synclaneMembers", member._id);
  await removeDevices(ctx, workspace, user);
  return member !== null;
}

export async function hasMembers(ctx: QueryCtx, workspace: string): Promise<boolean> {
  const members = ctx.db.query("synclaneMembers").withIndex("by_user", (q) => q.eq("workspace", workspace));
  return (await members.first()) !== null;
}

function findMember(ctx: QueryCtx, workspace: string, user: string): Promise<Doc<"synclaneMembers"> | null> {
  return ctx.db
    .query("synclaneMembers")
    .withIndex("by_user", (q) => q.eq("workspace", workspace).eq("user", user))
    .first();
}
