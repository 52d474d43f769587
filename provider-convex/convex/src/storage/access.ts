// Reads and writes the index of grants.

import { type Access, EVERY_MEMBER, type Grantee, highestRole } from "../model/access.js";
import { mainPart } from "../model/realm.js";
import type { Schema } from "../model/schema.js";
import type { Doc, MutationCtx, QueryCtx } from "./tables.js";

export type StoredAccess = Doc<"synclaneAccess">;

/** What changing a stored entry costs at most. */
export const ACCESS_COST = { ranges: 2, documentsWritten: 1, bytesRead: 2048, bytesWritten: 1024 };

/** The entries that decide the role of `user` in a shared realm. */
export function granteesFor(schema: Schema, realm: string, user: string): Grantee[] {
  const users = schema.grantsToEveryMember ? [user, EVERY_MEMBER] : [user];
  return users.map((each) => ({ realm: mainPart(realm), user: each }));
}

export function findAccess(ctx: QueryCtx, workspace: string, { realm, user }: Grantee): Promise<StoredAccess | null> {
  return ctx.db
    .query("synclaneAccess")
    .withIndex("by_realm", (q) => q.eq("workspace", workspace).eq("realm", realm).eq("user", user))
    .first();
}

/** Stores `entry` in place of `old`. */
export async function saveAccess(
  ctx: MutationCtx,
  workspace: string,
  old: StoredAccess | null | undefined,
  entry: Access,
): Promise<void> {
  const { realm, user, grants, since, version } = entry;
  const row = { workspace, realm, user, grants, since, version, lost: highestRole(entry) === undefined };
  if (old) await ctx.db.replace("synclaneAccess", old._id, row);
  else await ctx.db.insert("synclaneAccess", row);
}
