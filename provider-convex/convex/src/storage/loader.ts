import { replacedByCascade } from "../merge/cascade.js";
import { patchedNames } from "../merge/merge.js";
import { catchRefusal } from "../model/errors.js";
import { checkId, checkKey, checkTableName, LIMITS, MIB } from "../model/limits.js";
import { byteLength } from "../model/text.js";
import { idOf, keyOf, type Operation, type Receipt } from "../model/types.js";
import type { WorkspaceView } from "../plan/draft.js";
import { parentsAfter } from "../plan/moves.js";
import { sizeOf } from "./budget.js";
import { childrenOf } from "./links.js";
import { Records } from "./records.js";

/** The most children that one transaction reads. That is enough for any cascade that is logged as a group. */
const MAX_CHILDREN = LIMITS.batchOps;

/** Loads the records and receipts that a draft needs, as far as the transaction has room. */
export class Loader extends Records implements WorkspaceView {
  readonly receipts = new Map<string, Receipt>();
  readonly referrers = new Map<string, Set<string>>();
  readonly fullyListed = new Set<string>();
  private readonly loadedOpIds = new Set<string>();
  private children = 0;

  chargeMerge(bytesMerged: number): void {
    this.budget.spend({ bytesMerged });
  }

  hasLoaded(op: Operation): boolean {
    return this.loadedOpIds.has(op.stamp.opId);
  }

  /** Reads the receipts of `ops`, and then the records that they name. */
  async loadOperations(ops: Operation[]): Promise<void> {
    // Refused operations are looked up too: one may have applied before the rules changed.
    const fit = ops.filter(canLookUp);
    const opIds = [...new Set(fit.map((op) => op.stamp.opId))].filter((opId) => !this.loadedOpIds.has(opId));
    await this.readInBatches(opIds, (opId) => this.loadReceipt(opId));
    const parents = fit.flatMap((op) => (op.kind === "delete" ? [] : this.trackReferences(idOf(op), op.payload)));
    await this.loadRecords([...fit.map(idOf), ...parents]);
  }

  /**
   * Loads the records that the deletes among `ops` could cascade to. It stops while there is still
   * room to write everything that it has read, and returns whether it loaded them all.
   */
  async loadDescendants(ops: Operation[], user: string | undefined): Promise<boolean> {
    const fresh = ops.filter((op) => !op.refusal && !this.receipts.has(op.stamp.opId));
    const deletes = fresh.filter((op) => op.kind === "delete");
    const reached = new Set(deletes.map(idOf));
    // A tombstone lists the writes that its deleter had not seen. The deleter who saw least lists most.
    const [leastInformed] = deletes
      .flatMap(({ stamp, seenVersion }) => (seenVersion === undefined ? [] : { stamp, user, seenVersion }))
      .sort((a, b) => a.seenVersion - b.seenVersion);
    const needed = { ranges: 0, bytesRead: 0, bytesWritten: 0 };
    const plan = (id: string): void => {
      const cost = this.costToReplace(id);
      needed.ranges += cost.ranges;
      needed.bytesRead += cost.bytesRead;
      const state = this.states.get(id);
      const replaced = leastInformed && state && replacedByCascade(leastInformed, state);
      needed.bytesWritten += cost.bytesWritten + byteLength(replaced ?? "") + 2560;
    };
    /** Whether `count` more documents of any size can be read, and then replaced. */
    const hasRoom = (ranges: number, count: number): boolean =>
      this.budget.canAfford({
        ranges: needed.ranges + ranges,
        bytesRead: needed.bytesRead + 2 * count * MIB,
        bytesWritten: needed.bytesWritten + 2 * count * MIB + LIMITS.pageBytes,
      });
    new Set(fresh.map(idOf)).forEach(plan);

    for (const parent of reached) {
      if (!this.schema.isReferenced(keyOf(parent).table)) continue;
      if (!this.fullyListed.has(parent)) {
        if (!hasRoom(1, 1)) return false;
        const range = { workspace: this.workspace.workspace, parent, after: "" };
        const children = await childrenOf(this.ctx, this.budget, range, MAX_CHILDREN - this.children + 1);
        while (children.length > 0) {
          const batch = children.splice(0, hasRoom(8, 4) ? 4 : 1);
          if (this.children + batch.length > MAX_CHILDREN || !hasRoom(2 * batch.length, batch.length)) return false;
          this.children += batch.length;
          await this.loadRecords(batch);
          batch.forEach(plan);
        }
        this.fullyListed.add(parent);
      }
      for (const child of this.referrers.get(parent) ?? []) reached.add(child);
    }
    return true;
  }

  /**
   * Loads the ancestors that the puts and patches among `ops` move their records away from. A cascade
   * that is too large for one transaction then still reaches those records in this one, while the
   * group can be rejected if a move has lost.
   */
  async loadAncestorsOfMoved(ops: Operation[]): Promise<void> {
    const parentsOf = (id: string) => this.schema.parents(keyOf(id).table, this.states.get(id)?.payload);
    // The search ends at a deleted record, because the cascade starts there.
    const visited = new Set(ops.filter((op) => op.kind === "delete").map(idOf));
    let level = ops.flatMap((op) => {
      if (op.kind === "delete" || op.refusal) return [];
      const kept = parentsAfter(this.schema, op, patchedNames(op), this.states.get(idOf(op))?.payload);
      return parentsOf(idOf(op)).filter((parent) => !kept.includes(parent));
    });
    while (level.length > 0) {
      level = level.filter((id) => !visited.has(id));
      for (const id of level) visited.add(id);
      await this.loadRecords(level);
      level = level.flatMap(parentsOf);
    }
  }

  private async loadRecords(ids: string[]): Promise<void> {
    for (const id of await this.load(ids)) this.trackReferences(id, this.states.get(id)?.payload);
  }

  private trackReferences(id: string, payload: string | undefined): string[] {
    const parents = this.schema.parents(keyOf(id).table, payload);
    for (const parent of parents) this.referrers.set(parent, (this.referrers.get(parent) ?? new Set<string>()).add(id));
    return parents;
  }

  private async loadReceipt(opId: string): Promise<number> {
    const found = await this.ctx.db
      .query("synclaneReceipts")
      .withIndex("by_op", (q) => q.eq("workspace", this.workspace.workspace).eq("opId", opId))
      .first();
    this.loadedOpIds.add(opId);
    if (found) this.receipts.set(opId, { ...found, lostFields: JSON.parse(found.lostFields ?? "[]") as string[] });
    return sizeOf(found);
  }
}

function canLookUp(op: Operation): boolean {
  const refusal = catchRefusal(() => {
    checkTableName(op.table);
    checkKey(op.key);
    checkId("opId", op.stamp.opId);
    return undefined;
  });
  return refusal === undefined;
}
