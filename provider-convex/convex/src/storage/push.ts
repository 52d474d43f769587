import { SyncError } from "../model/errors.js";
import { withRaw } from "../model/json.js";
import { LIMITS } from "../model/limits.js";
import type { PushRequest } from "../model/requests.js";
import type { Schema } from "../model/schema.js";
import { byteLength } from "../model/text.js";
import { changeSize, idOf, type Operation, type OpResult, resultJson } from "../model/types.js";
import { type Unit, unitsOf } from "../plan/batch.js";
import { Draft } from "../plan/draft.js";
import { rejected, repeat } from "../plan/results.js";
import type { Settings } from "../settings.js";
import { finishTurn, YIELD_MS } from "./backlog.js";
import { OverBudget } from "./budget.js";
import { Loader } from "./loader.js";
import type { MutationCtx } from "./tables.js";
import { adoptRules, openWorkspace } from "./workspace.js";

/** How many single operations are read together. */
const READ_AHEAD = 12;
/** A receipt with the longest ids, but for its lost fields. */
const RECEIPT_BYTES = 1280;

/**
 * Judges and commits as many of the batch's units as one transaction holds, in order.
 * The result of any other operation is `null`: the caller sends those again, after
 * calling `catchUp` until it is done if the answer says `busy`.
 */
export async function push(
  ctx: MutationCtx,
  settings: Settings,
  request: PushRequest,
  offered: Schema | undefined,
): Promise<string> {
  const workspace = await openWorkspace(ctx, request.scope.workspace);
  const schema = adoptRules(workspace, settings, offered);
  // Judged against half a cascade, or without all links, a write would end otherwise than it should.
  const mustWait =
    workspace.cascading || (workspace.linkedUpTo !== undefined && request.ops.some((op) => op.kind === "delete"));

  const loader = new Loader(ctx, workspace, schema);
  const draft = new Draft(loader, request, settings.validate, workspace.head);
  const results = await judge(loader, draft, mustWait ? [] : unitsOf(request, schema));

  await loader.append(draft.changes);
  for (const receipt of draft.issued.flatMap((opId) => loader.receipts.get(opId) ?? [])) {
    const lostFields = receipt.lostFields.length > 0 ? JSON.stringify(receipt.lostFields) : undefined;
    await ctx.db.insert("synclaneReceipts", { ...receipt, workspace: workspace.workspace, lostFields });
  }
  for (const cascade of draft.unfinished) {
    await ctx.db.insert("synclaneCascades", { ...cascade, ...request.scope, user: request.user, after: "" });
    workspace.cascading = true;
  }
  const busy = mustWait || workspace.cascading;
  await finishTurn(ctx, settings, workspace, busy ? YIELD_MS : 0);
  const list = request.ops.map((op) => results.get(op) ?? "null");
  return withRaw({ serverVersion: workspace.head, busy }, { results: `[${list.join(",")}]` });
}

/** The JSON of the result of each operation that there was room for. The first unit always gets results. */
async function judge(loader: Loader, draft: Draft, units: Unit[]): Promise<Map<Operation, string>> {
  const texts = new Map<Operation, string>();
  let bytes = 0;
  const keep = (unit: Unit, results: OpResult[]): void => {
    results.forEach((result, at) => {
      // A group can lose to more records than an answer holds. Its author pulls them anyway.
      const fits = !result.current || bytes + changeSize(result.current) <= LIMITS.pageBytes;
      const text = resultJson(fits ? result : { ...result, current: undefined });
      bytes += byteLength(text);
      texts.set(unit[at] ?? unit[0], text);
    });
  };

  for (const [at, unit] of units.entries()) {
    // A unit that has the transaction to itself does best, so it is only given up on then.
    const isFirst = at === 0;
    if (!isFirst && unit.length > 1 && bytes > LIMITS.pageBytes / 4) break;
    try {
      const ahead = isFirst || loader.hasLoaded(unit[0]) ? [] : units.slice(at + 1, at + READ_AHEAD);
      await loader.loadOperations([...unit, ...ahead.flatMap((next) => (next.length === 1 ? next : []))]);
      const names = unit.map((op) => (op.kind === "patch" ? (op.payload ?? "") + JSON.stringify(op.unset) : ""));
      const bytesWritten = unit.length * RECEIPT_BYTES + byteLength(names.join(""));
      loader.budget.spend({ documentsWritten: unit.length, bytesWritten });
      const isWhole = await loader.loadDescendants(unit);
      if (!isWhole && !isFirst) break;
      keep(unit, draft.judgeUnit(unit));
      if (!isWhole || draft.unfinished.length > 0 || bytes > LIMITS.pageBytes * 0.75) break;
    } catch (error) {
      if (!(error instanceof OverBudget)) throw error;
      if (isFirst)
        keep(
          unit,
          unit.map((op) => refuse(loader, op, error)),
        );
      break;
    }
  }
  return texts;
}

/** A repeat still gets its first answer: its records may have grown since it applied. */
function refuse(loader: Loader, op: Operation, cause: OverBudget): OpResult {
  const receipt = loader.receipts.get(op.stamp.opId);
  const error = new SyncError("oversized", `the group is too large: ${cause.message}`);
  return receipt ? repeat(receipt, idOf(op)) : rejected(op.stamp.opId, error);
}
