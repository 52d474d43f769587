import { memberOf } from "../model/access.js";
import { SyncError } from "../model/errors.js";
import { jsonWithRawMembers } from "../model/json.js";
import type { PullRequest } from "../model/requests.js";
import type { Schema } from "../model/schema.js";
import { byteLength } from "../model/text.js";
import { type Change, changeJson, type Role } from "../model/types.js";
import { PageBuilder } from "../plan/page.js";
import { audienceOf } from "./audience.js";
import { checkpointAt, verifyHistory } from "./commits.js";
import { Cutoff, merged, Reads } from "./log.js";
import { RealmReader } from "./reader.js";
import type { QueryCtx } from "./tables.js";
import { findWorkspace, isReadable } from "./workspace.js";

/**
 * The JSON of a page, or `null` if the page has more than the request's `maxBytes`. `role` is that of a
 * signed-in caller.
 */
export async function pull(ctx: QueryCtx, rules: Schema, request: PullRequest, role?: Role): Promise<string> {
  const member = rules.hasAccessRules ? memberOf(request) : undefined;
  const user = rules.hasRealms ? member?.user : undefined;
  if (user !== undefined && !request.realms) {
    const problem = "this workspace has private and shared records, which this version of the application cannot sync";
    throw new SyncError("unsupported", `${problem}; upgrade it`);
  }
  const found = await findWorkspace(ctx, request.scope.workspace);
  const { head = 0, horizon = 0, generation = "0", lastMove } = found ?? {};
  await verifyHistory(ctx, request, head);
  if (found && !isReadable(found, rules)) {
    throw new SyncError("unavailable", "the workspace's records are being put in their realms; call `catchUp` first");
  }

  const [reads, page] = [new Reads(ctx, request.scope.workspace), new PageBuilder(request)];
  const about = { generation, rootTables: rules.tableNames.filter((table) => rules.rulesOf(table).realm === "own") };
  let [realms, audience]: (string | undefined)[] = [];
  if (user !== undefined && request.realms?.probe) {
    if (request.cursor + 1 < head) page.endBefore(request.cursor + 2);
  } else if (user !== undefined && request.realms) {
    const reader = new RealmReader(reads, rules, { head, lastMove }, request, user, request.realms);
    realms = await readForUser(reader, page, about);
  } else {
    const hasAudience = rules.hasRealms && request.wantsAudience;
    if (!(await readAll(reads, request, page, hasAudience))) return "null";
    if (hasAudience) audience = JSON.stringify({ ...about, access: await audienceOf(reads, page.changes, head) });
  }

  const nextCursor = page.firstExcluded === undefined ? head : page.firstExcluded - 1;
  // A `latestOnly` pull skips changes because later ones replace them, and a user's page depends on the
  // grants at the head. A restore could undo either, so their checkpoints must cover the log up to the head.
  const covered = request.latestOnly || realms !== undefined ? head : nextCursor;
  const checkpoint = await checkpointAt(ctx, request.scope.workspace, covered);
  const changes = listJson(realms === undefined ? page.changes : page.changes.filter((change) => !isEviction(change)));
  const rest = { nextCursor, hasMore: page.firstExcluded !== undefined, head, horizon, checkpoint, role };
  const text = jsonWithRawMembers(rest, { changes, realms, audience });
  return request.maxBytes !== undefined && byteLength(text) > request.maxBytes ? "null" : text;
}

/** Fills `page` for a reader who sees everything. Returns false if it has more than the request's `maxBytes`. */
async function readAll(reads: Reads, request: PullRequest, page: PageBuilder, needsMoves: boolean): Promise<boolean> {
  const { cursor, latestOnly, maxBytes = Infinity } = request;
  const streams = [reads.log("synclaneRecords", cursor)];
  if (!latestOnly || needsMoves) streams.push(reads.log("synclaneSuperseded", cursor));
  const cutoff = new Cutoff(reads, cursor);
  for await (const { change, isLatest } of merged(({ change }) => change.version, streams)) {
    const end = cutoff.reach(change.version, change);
    if (end !== undefined) {
      page.endBefore(end);
      break;
    }
    if (latestOnly && !isLatest && change.leftRealm === undefined) continue;
    if (!page.offer(change)) break;
    if (page.bytes > maxBytes) return false;
  }
  return true;
}

/** Fills `page`, and gives the JSON of its member `realms`, which begins with the members of `about`. */
async function readForUser(reader: RealmReader, page: PageBuilder, about: object): Promise<string> {
  const access = await reader.readLog(page);
  const { records = [], backfilled = [] } = page.firstExcluded === undefined ? await reader.backfill(page) : {};
  const evicted = page.changes.filter(isEviction).map(({ version, table, key, realm }) => {
    return { serverVersion: version, tableName: table, pk: key, realm };
  });
  return jsonWithRawMembers({ ...about, access, evicted, backfilled }, { records: listJson(records) });
}

/** In a user's page, only evictions have a `leftRealm`. */
function isEviction(change: Change): boolean {
  return change.leftRealm !== undefined;
}

function listJson(changes: Change[]): string {
  return `[${changes.map((change) => changeJson(change)).join(",")}]`;
}
