// A workspace while a batch is being judged: the counterpart of the planner in
// `synclane_core::storage`, and like it free of I/O.

import { type Cascade, cascadedTombstone } from "../merge/cascade.js";
import { loseWhole, merge, type Outcome } from "../merge/merge.js";
import { type State, toChange } from "../merge/record.js";
import { attempt, invalid, SyncError } from "../model/errors.js";
import { atMost, LIMITS } from "../model/limits.js";
import type { PushRequest } from "../model/requests.js";
import type { Schema } from "../model/schema.js";
import { byteLength, sortedSet } from "../model/text.js";
import { changeSize, covers, idOf, keyOf, shown } from "../model/types.js";
import type { Change, Operation, OpResult, Receipt } from "../model/types.js";
import type { Unit } from "./batch.js";
import { answer, heldBack, outsideScope, rejected, repeat } from "./results.js";

/** What a draft knows of the workspace. It keeps `states` and `receipts` up to date. */
export interface Known {
  readonly schema: Schema;
  readonly states: Map<string, State>;
  readonly receipts: Map<string, Receipt>;
  /** For each parent, records that may refer to it. */
  readonly referrers: ReadonlyMap<string, ReadonlySet<string>>;
  /** The parents whose `referrers` lack none. */
  readonly listed: ReadonlySet<string>;
  /** Sets aside room in the transaction to store a state, or throws. */
  reserve(id: string, state: State, changedFields?: string): void;
  /** Accounts for the time that judging takes, or throws. */
  work(bytes: number): void;
}

/** Gives the reason why a record is not valid, if it is not. */
export type Validate = (table: string, payload: string) => string | undefined;

export class Draft {
  readonly changes: Change[] = [];
  /** The operations that got a receipt. */
  readonly issued: string[] = [];
  /** The cascades that go beyond what is known. */
  readonly unfinished: Cascade[] = [];
  /** Each write of the unit to `states`, with what it replaced. */
  private undo: [string, State | undefined][] = [];
  /** Cascaded tombstones that are logged once the unit's own changes are. */
  private trailing: string[] = [];

  constructor(
    private readonly known: Known,
    private readonly request: PushRequest,
    private readonly validate: Validate,
    private readonly start: number,
  ) {}

  get head(): number {
    return this.start + this.changes.length;
  }

  /** Gives a result per operation. If it throws, the unit has left no trace. */
  judgeUnit(unit: Unit): OpResult[] {
    const marks = { changes: this.changes.length, issued: this.issued.length, unfinished: this.unfinished.length };
    [this.undo, this.trailing] = [[], []];
    const own = new Set(unit.map(idOf));
    let judged: [Operation, OpResult][];
    try {
      judged = unit.map((op) => {
        const result = attempt(() => this.judge(op, own));
        return [op, result instanceof SyncError ? rejected(op.stamp.opId, result) : result];
      });
    } catch (error) {
      this.rollBack(marks, "rejected");
      throw error;
    }

    const first = (status: string): OpResult | undefined => judged.find(([, r]) => r.status === status)?.[1];
    let culprit = first("rejected") ?? first("conflict");
    const unfit = culprit ? undefined : attempt(this.closeUnit.bind(this, marks.changes, unit[0]));
    if (unfit instanceof SyncError) {
      culprit = rejected(unit[0].stamp.opId, unfit);
      judged[0] = [unit[0], culprit];
    }
    if (culprit) this.rollBack(marks, culprit.status);

    return judged.map(([op, result]) => {
      if (culprit && result.status !== "rejected" && !this.known.receipts.has(result.opId)) {
        return heldBack(result.opId, culprit);
      }
      const hasLost = result.status === "superseded" || result.status === "conflict" || result.lostFields?.length;
      const state = hasLost ? this.known.states.get(idOf(op)) : undefined;
      return state ? { ...result, current: toChange(op, state) } : result;
    });
  }

  private judge(op: Operation, own: ReadonlySet<string>): OpResult {
    const [id, opId] = [idOf(op), op.stamp.opId];
    const stored = this.known.states.get(id);
    if (stored && !covers(this.request.scope, stored.project)) throw outsideScope(id);
    const earlier = this.known.receipts.get(opId);
    if (earlier) return repeat(earlier, id);
    if (op.refusal) throw op.refusal;
    if (stored && op.project !== undefined && op.project !== stored.project) {
      throw invalid(`${shown(id)} belongs to another project, and cannot be moved`);
    }

    if (op.kind !== "delete") this.known.work(stored?.payload?.length ?? 0);
    let outcome = merge(stored, op, this.head + 1);
    if (outcome.status === "applied" && this.isOrphan(op, outcome.state)) outcome = loseWhole(op);
    if (outcome.status === "applied") this.apply(op, outcome);
    const { status, lostFields } = outcome;
    const receipt = { opId, table: op.table, key: op.key, status, version: this.head, lostFields };
    if (status === "applied" && op.kind === "delete") this.cascade(op, own);
    this.issued.push(opId);
    this.known.receipts.set(opId, receipt);
    return answer(receipt);
  }

  private apply(op: Operation, { state, changedFields }: Outcome & { status: "applied" }): void {
    if (state.payload !== undefined) {
      atMost("the patched record", byteLength(state.payload), LIMITS.payloadBytes, "bytes");
      const reason = this.validate(op.table, state.payload);
      if (reason !== undefined) throw invalid(`not a valid record of ${op.table}: ${reason}`);
    }
    const names = changedFields && JSON.stringify(changedFields);
    this.write(idOf(op), state, names);
    this.log(idOf(op), state, op.group, names);
  }

  /** A parent never seen may yet arrive, and a record that refers to itself is its own live parent. */
  private isOrphan(op: Operation, state: State): boolean {
    return this.known.schema.parents(op.table, state.payload).some((id) => {
      const parent = this.known.states.get(id);
      return id !== idOf(op) && parent !== undefined && parent.payload === undefined;
    });
  }

  /** Deletes all that is known to refer to the record of `op`, to any depth. */
  private cascade(op: Operation, own: ReadonlySet<string>): void {
    const { schema, states, referrers, listed } = this.known;
    const [parents, version] = [[idOf(op)], this.head];
    for (const parent of parents) {
      if (!schema.isReferenced(keyOf(parent).table)) continue;
      if (!listed.has(parent)) this.unfinished.push({ parent, version, stamp: op.stamp });
      for (const id of sortedSet(referrers.get(parent) ?? [])) {
        const child = states.get(id);
        if (!child || !schema.parents(keyOf(id).table, child.payload).includes(parent)) continue;
        if (!covers(this.request.scope, child.project)) {
          throw new SyncError("forbidden", `deleting ${shown(idOf(op))} would delete records of another project`);
        }
        const tombstone = cascadedTombstone(op.stamp, id, child, this.head + 1);
        this.write(id, tombstone);
        // A key that the unit itself writes must be logged in its true order.
        if (own.has(id)) this.log(id, tombstone, op.group);
        else this.trailing.push(id);
        parents.push(id);
      }
    }
  }

  /**
   * Checks that the unit fits a page, and logs its trailing tombstones: in its group
   * if they all fit, since a cascade has no limit and a group has.
   */
  private closeUnit(start: number, first: Operation): void {
    if (first.group === undefined && this.trailing.length === 0) return;
    const bytes = (changes: Change[]): number => changes.reduce((sum, change) => sum + changeSize(change), 0);
    atMost("the group, as whole records,", bytes(this.changes.slice(start)), LIMITS.pageBytes, "bytes");

    for (const id of this.trailing) {
      const tombstone = this.known.states.get(id);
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
  private rollBack(marks: Record<"changes" | "issued" | "unfinished", number>, cause: OpResult["status"]): void {
    const { states, receipts } = this.known;
    this.changes.length = marks.changes;
    this.unfinished.length = marks.unfinished;
    for (const [id, previous] of this.undo.reverse()) {
      if (previous) states.set(id, previous);
      else states.delete(id);
    }
    for (const opId of this.issued.splice(marks.issued)) {
      const receipt = receipts.get(opId);
      if (cause === "conflict" && receipt?.status === cause) {
        receipt.version = this.head;
        this.issued.push(opId);
      } else {
        receipts.delete(opId);
      }
    }
  }

  private log(id: string, state: State, group: string | undefined, changedFields?: string): void {
    this.changes.push({ ...toChange(keyOf(id), state), group, changedFields, user: this.request.user });
  }

  private write(id: string, state: State, changedFields?: string): void {
    this.known.reserve(id, state, changedFields);
    this.undo.push([id, this.known.states.get(id)]);
    this.known.states.set(id, state);
  }
}
