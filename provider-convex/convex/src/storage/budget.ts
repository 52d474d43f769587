import { getConvexSize, type Value } from "convex/values";
import { MIB } from "../model/limits.js";

export interface Cost {
  /** Index ranges read. Replacing or deleting a document reads it again, by its id. */
  ranges: number;
  documentsWritten: number;
  bytesRead: number;
  bytesWritten: number;
  /** Bytes of stored JSON that were parsed. This approximates Convex's limit of one second of computing time. */
  bytesMerged: number;
}

/** Convex's limits on a transaction, minus a margin for one more document and for bookkeeping. */
const TRANSACTION_BUDGET: Cost = {
  ranges: 4050,
  documentsWritten: 12_000,
  bytesRead: 14 * MIB,
  bytesWritten: 13 * MIB,
  bytesMerged: 16 * MIB,
};

const MEASURES = Object.keys(TRANSACTION_BUDGET) as (keyof Cost)[];

/** Thrown when the transaction has no room for more work. Whatever was reserved earlier still fits. */
export class OverBudget extends Error {
  constructor(measure: keyof Cost) {
    const units = {
      ranges: "look-ups",
      documentsWritten: "documents written",
      bytesRead: "bytes read",
      bytesWritten: "bytes written",
      bytesMerged: "bytes merged",
    };
    super(`it does not fit one Convex transaction; the limit is ${TRANSACTION_BUDGET[measure]} ${units[measure]}`);
  }
}

/** Counts what a transaction has used and set aside, so that it can stop before Convex stops it. */
export class Budget {
  private readonly left = { ...TRANSACTION_BUDGET };

  /** Counts a cost that has been paid. */
  charge(cost: Partial<Cost>): void {
    for (const measure of MEASURES) this.left[measure] -= cost[measure] ?? 0;
  }

  /** Counts a cost that is about to be paid, or throws `OverBudget`. */
  spend(cost: Partial<Cost>): void {
    const short = this.exceededBy(cost);
    if (short) throw new OverBudget(short);
    this.charge(cost);
  }

  canAfford(cost: Partial<Cost>): boolean {
    return this.exceededBy(cost) === undefined;
  }

  /** How many documents of unknown size can be read at once. */
  get maxConcurrentReads(): number {
    return Math.max(1, Math.floor(this.left.bytesRead / MIB));
  }

  private exceededBy(cost: Partial<Cost>): keyof Cost | undefined {
    return MEASURES.find((measure) => (cost[measure] ?? 0) > this.left[measure]);
  }
}

export function sizeOf(document: object | null): number {
  return getConvexSize(document as Value);
}
