// Checkpoints let a reader detect a restore. A restored deployment assigns the same versions
// again, but each commit has a random nonce, and the checkpoint includes it.

import { SyncError } from "../model/errors.js";
import type { PullRequest } from "../model/requests.js";
import type { Doc, MutationCtx, QueryCtx, Workspace } from "./tables.js";

type Commit = Pick<Doc<"synclaneCommits">, "first" | "nonce">;

/** Moves the head of `workspace`, which the caller saves. */
export async function commit(ctx: MutationCtx, workspace: Workspace, last: number): Promise<void> {
  const made = { workspace: workspace.workspace, first: workspace.head + 1, last, nonce: randomHex(), at: Date.now() };
  await ctx.db.insert("synclaneCommits", made);
  workspace.head = last;
  workspace.checkpoint = checkpoint(made, last);
}

export function randomHex(): string {
  return Array.from({ length: 16 }, () => Math.floor(Math.random() * 16).toString(16)).join("");
}

export async function checkpointAt(ctx: QueryCtx, workspace: string, cursor: number): Promise<string | undefined> {
  const found = cursor === 0 ? null : await commitAt(ctx, workspace, cursor);
  return found ? checkpoint(found, cursor) : undefined;
}

/** Refuses a request whose cursor or checkpoint is not of this history. */
export async function verifyHistory(ctx: QueryCtx, request: PullRequest, head: number): Promise<void> {
  if (request.cursor > head) throw diverged(`the cursor ${request.cursor} is past the head ${head}`);
  if (request.checkpoint === undefined) return;
  const version = Number(/^(\d+)\./.exec(request.checkpoint)?.[1] ?? 0);
  const isPossible = version > 0 && version >= request.cursor;
  const found = isPossible ? await commitAt(ctx, request.scope.workspace, version) : null;
  // Where the commit has expired, the reader is below the horizon and will scan.
  if (!found || (found.first <= version && checkpoint(found, version) !== request.checkpoint)) {
    throw diverged("the checkpoint is not of this history");
  }
}

/** If the commit that held the cursor has expired, the checkpoint names the start of the next one. */
function checkpoint({ first, nonce }: Commit, cursor: number): string {
  return `${Math.max(cursor, first)}.${nonce}`;
}

function commitAt(ctx: QueryCtx, workspace: string, version: number): Promise<Commit | null> {
  return ctx.db
    .query("synclaneCommits")
    .withIndex("by_last", (q) => q.eq("workspace", workspace).gte("last", version))
    .first();
}

function diverged(finding: string): SyncError {
  return new SyncError("history_diverged", `${finding}; the server was restored or replaced`);
}
