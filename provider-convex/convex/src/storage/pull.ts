import { jsonWithRawMembers } from "../model/json.js";
import { MIB } from "../model/limits.js";
import type { PullRequest } from "../model/requests.js";
import { type Change, changeJson } from "../model/types.js";
import { inOneGroup, PageBuilder } from "../plan/page.js";
import { sizeOf } from "./budget.js";
import { checkpointAt, verifyHistory } from "./commits.js";
import type { QueryCtx } from "./tables.js";
import { findWorkspace } from "./workspace.js";

/** How much of the log one pull may read, including the changes that its filters discard. */
const SCAN_LIMIT = { changes: 8000, bytes: 10 * MIB };

/** The JSON of a page, or `null` if the page has more than `maxBytes`. */
export async function pull(ctx: QueryCtx, request: PullRequest, maxBytes = Infinity): Promise<string> {
  const { head, horizon } = (await findWorkspace(ctx, request.scope.workspace)) ?? { head: 0, horizon: 0 };
  await verifyHistory(ctx, request, head);

  const page = new PageBuilder(request);
  const scanned = { changes: 0, bytes: 0 };
  let [first, group]: (Change | undefined)[] = [];
  for await (const change of log(ctx, request)) {
    first ??= change;
    if (!group || !inOneGroup(group, change)) group = change;
    scanned.bytes += sizeOf(change);
    if (group !== first && (++scanned.changes > SCAN_LIMIT.changes || scanned.bytes > SCAN_LIMIT.bytes)) {
      page.endBefore(group.version);
      break;
    }
    if (!page.offer(change)) break;
    if (page.bytes > maxBytes) return "null";
  }

  const nextCursor = page.firstExcluded === undefined ? head : page.firstExcluded - 1;
  // A `latestOnly` pull skips changes because later ones replace them. A restore could undo those
  // later changes, so its checkpoint must cover the log up to the head.
  const checkpoint = await checkpointAt(ctx, request.scope.workspace, request.latestOnly ? head : nextCursor);
  const rest = { nextCursor, hasMore: page.firstExcluded !== undefined, head, horizon, checkpoint };
  return jsonWithRawMembers(rest, { changes: `[${page.changes.map((change) => changeJson(change)).join(",")}]` });
}

type Changes = AsyncIterator<Change, undefined>;

/** The changes after the cursor, in version order. */
async function* log(ctx: QueryCtx, { scope, cursor, latestOnly }: PullRequest): AsyncGenerator<Change> {
  const read = (table: "synclaneRecords" | "synclaneSuperseded"): Changes => {
    const query = ctx.db.query(table as "synclaneSuperseded");
    const range = query.withIndex("by_version", (q) => q.eq("workspace", scope.workspace).gt("version", cursor));
    return range[Symbol.asyncIterator]() as Changes;
  };
  const [records, superseded] = [read("synclaneRecords"), latestOnly ? undefined : read("synclaneSuperseded")];
  let [latest, older] = [(await records.next()).value, (await superseded?.next())?.value];
  // The last change of a log is always the latest of its key.
  while (latest) {
    if (older && older.version < latest.version) {
      yield older;
      older = (await superseded?.next())?.value;
    } else {
      yield latest;
      latest = (await records.next()).value;
    }
  }
}
