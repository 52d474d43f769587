// Decides the outcome of each operation of a batch, in memory and without I/O. This is the
// TypeScript counterpart of the planner in `synclane_core::storage`.

import { type Cascade, cascadedTombstone } from "../merge/cascade.js";
import { loseWholeOperation, merge, type Outcome } from "../merge/merge.js";
import { type State, toChange } from "../merge/record.js";
import { catchRefusal, invalid, SyncError } from "../model/errors.js";
import { checkAtMost, LIMITS } from "../model/limits.js";
import type { PushRequest } from "../model/requests.js";
import type { Schema } from "../model/schema.js";
import { byteLength, sortedSet } from "../model/text.js";
import { changeSize, scopeCovers, idOf, keyOf, escapeId } from "../model/types.js";
import type { Change, Operation, OpResult, Receipt } from "../model/types.js";
import type { Unit } from "./batch.js";
import { resultOf, heldBack, outsideScope, rejected, repeatedResult } from "./results.js";

/** The part of the workspace that has been loaded. The draft updates `states` and `receipts` as it goes. */
export interface WorkspaceView {
  readonly schema: Schema;
  readonly states: Map<string, State>;
  readonly receipts: Map<string, Receipt>;
  /** For each parent, records that may refer to it. */
  readonly referrers: ReadonlyMap<string, ReadonlySet<string>>;
  /** The parents for which `referrers` is complete. */
  readonly fullyListed: ReadonlySet<string>;
  /** Sets aside room in the transaction to store a state, or throws. */
  reserve(id: string, state: State, changedFields?: string): void;
  /** Charges the transaction for the time that merging so many bytes takes, or throws. */
  chargeMerge(bytes: number): void;
}

/** Gives the reason why a record is not valid, if it is not. */
export type Validate = (table: string, payload: string) => string | undefined;

export class Draft {
  readonly changes: Change[] = [];
  /** The operations that got a receipt. */
  readonly newReceipts: string[] = [];
  /** The cascades that reach records which were not loaded. Later transactions finish them. */
  readonly unfinished: Cascade[] = [];
  /** Each write of the unit to `states`, with what it replaced. */
  private undo: [string, State | undefined][] = [];
  /** Cascaded tombstones that are logged once the unit's own changes are. */
  private deferredTombstones: string[] = [];

  constructor(
    private readonly view: WorkspaceView,
    private readonly request: PushRequest,
    private readonly validate: Validate,
    private readonly startHead: number,
  ) {}

  get head(): number {
    return this.startHead + this.changes.length;
  }

  /** Returns a result for each operation. If it throws, it has rolled the unit back first. */
  judgeUnit(unit: Unit): OpResult[] {
    const marks = {
      changes: this.changes.length,
      newReceipts: this.newReceipts.length,
      unfinished: this.unfinished.length,
    };
    [this.undo, this.deferredTombstones] = [[], []];
    const unitKeys = new Set(unit.map(idOf));
    let judged: [Operation, OpResult][];
    try {
      judged = unit.map((op) => {
        const result = catchRefusal(() => this.judge(op, unitKeys));
        return [op, result instanceof SyncError ? rejected(op.stamp.opId, result) : result];
      });
    } catch (error) {
      this.rollBack(marks, "rejected");
      throw error;
    }

    const first = (status: string): OpResult | undefined => judged.find(([, r]) => r.status === status)?.[1];
    let failure = first("rejected") ?? first("conflict");
    const tooLarge = failure ? undefined : catchRefusal(this.closeUnit.bind(this, marks.changes, unit[0]));
    if (tooLarge instanceof SyncError) {
      failure = rejected(unit[0].stamp.opId, tooLarge);
      judged[0] = [unit[0], failure];
    }
    if (failure) this.rollBack(marks, failure.status);

    return judged.map(([op, result]) => {
      if (failure && result.status !== "rejected" && !this.view.receipts.has(result.opId)) {
        return heldBack(result.opId, failure);
      }
      const hasLost = result.status === "superseded" || result.status === "conflict" || result.lostFields?.length;
      const state = hasLost ? this.view.states.get(idOf(op)) : undefined;
      return state ? { ...result, current: toChange(op, state) } : result;
    });
  }

  private judge(op: Operation, unitKeys: ReadonlySet<string>): OpResult {
    const [id, opId] = [idOf(op), op.stamp.opId];
    const stored = this.view.states.get(id);
    if (stored && !scopeCovers(this.request.scope, stored.project)) throw outsideScope(id);
    const earlier = this.view.receipts.get(opId);
    if (earlier) return repeatedResult(earlier, id);
    if (op.refusal) throw op.refusal;
    if (stored && op.project !== undefined && op.project !== stored.project) {
      throw invalid(`${escapeId(id)} belongs to another project, and cannot be moved`);
    }

    if (op.kind !== "delete") this.view.chargeMerge(stored?.payload?.length ?? 0);
    let outcome = merge(stored, op, this.head + 1);
    if (outcome.status === "applied" && this.hasDeletedParent(op, outcome.state)) outcome = loseWholeOperation(op);
    if (outcome.status === "applied") this.apply(op, outcome);
    const { status, lostFields } = outcome;
    const receipt = { opId, table: op.table, key: op.key, status, version: this.head, lostFields };
    if (status === "applied" && op.kind === "delete") this.cascade(op, unitKeys);
    this.newReceipts.push(opId);
    this.view.receipts.set(opId, receipt);
    return resultOf(receipt);
  }

  private apply(op: Operation, { state, changedFields }: Outcome & { status: "applied" }): void {
    if (state.payload !== undefined) {
      checkAtMost("the patched record", byteLength(state.payload), LIMITS.payloadBytes, "bytes");
      const reason = this.validate(op.table, state.payload);
      if (reason !== undefined) throw invalid(`not a valid record of ${op.table}: ${reason}`);
    }
    const names = changedFields && JSON.stringify(changedFields);
    this.write(idOf(op), state, names);
    this.log(idOf(op), state, op.group, names);
  }

  /**
   * Whether the record refers to a tombstone. A missing parent is fine, since it may arrive later, and so is
   * a self-reference.
   */
  private hasDeletedParent(op: Operation, state: State): boolean {
    return this.view.schema.parents(op.table, state.payload).some((id) => {
      const parent = this.view.states.get(id);
      return id !== idOf(op) && parent !== undefined && parent.payload === undefined;
    });
  }

  /** Deletes every loaded record that refers to the record of `op`, directly or indirectly. */
  private cascade(op: Operation, unitKeys: ReadonlySet<string>): void {
    const { schema, states, referrers, fullyListed } = this.view;
    const [parents, version] = [[idOf(op)], this.head];
    for (const parent of parents) {
      if (!schema.isReferenced(keyOf(parent).table)) continue;
      if (!fullyListed.has(parent)) this.unfinished.push({ parent, version, stamp: op.stamp });
      for (const id of sortedSet(referrers.get(parent) ?? [])) {
        const child = states.get(id);
        if (!child || !schema.parents(keyOf(id).table, child.payload).includes(parent)) continue;
        if (!scopeCovers(this.request.scope, child.project)) {
          throw new SyncError("forbidden", `deleting ${escapeId(idOf(op))} would delete records of another project`);
        }
        const tombstone = cascadedTombstone(op.stamp, id, child, this.head + 1);
        this.write(id, tombstone);
        // A key that the unit itself writes must be logged in its true order.
        if (unitKeys.has(id)) this.log(id, tombstone, op.group);
        else this.deferredTombstones.push(id);
        parents.push(id);
      }
    }
  }

  /**
   * Checks that the unit fits a page, and logs its deferred tombstones. They join the unit's
   * group only if they all fit, because a group has a size limit and a cascade has none.
   */
  private closeUnit(start: number, first: Operation): void {
    if (first.group === undefined && this.deferredTombstones.length === 0) return;
    const bytes = (changes: Change[]): number => changes.reduce((sum, change) => sum + changeSize(change), 0);
    checkAtMost("the group, as whole records,", bytes(this.changes.slice(start)), LIMITS.pageBytes, "bytes");

    for (const id of this.deferredTombstones) {
      const tombstone = this.view.states.get(id);
      if (!tombstone) continue;
      tombstone.version = this.head + 1;
      this.log(id, tombstone, undefined);
    }
    const group = first.group ?? first.stamp.opId;
    const grouped = this.changes.slice(start).map((change) => ({ ...change, group }));
    if (grouped.length <= LIMITS.batchOps && bytes(grouped) <= LIMITS.pageBytes) {
      this.changes.splice(start, grouped.length, ...grouped);
    }
  }

  /** Undoes a unit. In a conflict, the contested operations keep their receipts. */
  private rollBack(marks: Record<"changes" | "newReceipts" | "unfinished", number>, cause: OpResult["status"]): void {
    const { states, receipts } = this.view;
    this.changes.length = marks.changes;
    this.unfinished.length = marks.unfinished;
    for (const [id, previous] of this.undo.reverse()) {
      if (previous) states.set(id, previous);
      else states.delete(id);
    }
    for (const opId of this.newReceipts.splice(marks.newReceipts)) {
      const receipt = receipts.get(opId);
      if (cause === "conflict" && receipt?.status === cause) {
        receipt.version = this.head;
        this.newReceipts.push(opId);
      } else {
        receipts.delete(opId);
      }
    }
  }

  private log(id: string, state: State, group: string | undefined, changedFields?: string): void {
    this.changes.push({ ...toChange(keyOf(id), state), group, changedFields, user: this.request.user });
  }

  private write(id: string, state: State, changedFields?: string): void {
    this.view.reserve(id, state, changedFields);
    this.undo.push([id, this.view.states.get(id)]);
    this.view.states.set(id, state);
  }
}
