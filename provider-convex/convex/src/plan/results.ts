import { patchedNames } from "../merge/merge.js";
import { invalid, quoted, SyncError } from "../model/errors.js";
import { MAX_ID_BYTES } from "../model/limits.js";
import { byteLength, shorten } from "../model/text.js";
import { escapeId, idOf, namesSize, operationSize } from "../model/types.js";
import type { Operation, OpResult, Receipt } from "../model/types.js";

/** The most bytes of a result's `error`. Every member of a group that is held back repeats it. */
const ERROR_BYTES = 1000;

export function resultOf(receipt: Receipt): OpResult {
  const result = { opId: receipt.opId, status: receipt.status, lostFields: receipt.lostFields };
  switch (receipt.status) {
    case "applied":
      return { ...result, serverVersion: receipt.version };
    case "conflict":
      return { ...result, errorCode: "CONFLICT", error: `another write to ${escapeId(idOf(receipt))} came first` };
    case "superseded":
      return result;
  }
}

/** The result of `op`, whose opId has been judged before. `mayRead` is about the record as it is now. */
export function repeatedResult(receipt: Receipt, op: Operation, mayRead: boolean): OpResult {
  if (idOf(receipt) !== idOf(op)) {
    const reuse = invalid(`the opId ${quoted(receipt.opId)} was already used for another record`);
    return rejected(receipt.opId, reuse);
  }
  // A true repeat names all the fields that it lost. A small operation that only reuses the id
  // of a large one must not be answered with all of that one's names.
  let lostFields = namesSize(receipt.lostFields) <= operationSize(op) ? receipt.lostFields : [];
  if (!mayRead && lostFields.length > 0) {
    const own = new Set(patchedNames(op));
    lostFields = lostFields.filter((name) => own.has(name));
  }
  return { ...resultOf(receipt), lostFields, status: receipt.status === "applied" ? "duplicate" : receipt.status };
}

export function rejected(opId: string, error: SyncError): OpResult {
  return { opId, status: "rejected", error: shorten(error.message, ERROR_BYTES), errorCode: error.code };
}

export function heldBack(opId: string, failure: OpResult): OpResult {
  const error = `held back with its group: ${shorten(failure.error ?? "it did not apply", ERROR_BYTES)}`;
  // An id past the limit may have megabytes, and every member of the group would repeat it.
  const heldBy = byteLength(failure.opId) <= MAX_ID_BYTES ? failure.opId : undefined;
  return { opId, status: failure.status, error, errorCode: failure.errorCode, heldBy };
}

/**
 * `result` for an answer that has no room for the record that `op` lost to. The author gets that by
 * pulling. A lost create keeps `current` without its payload, because a device takes a missing
 * `current` to mean that the record does not exist, and gives up the record's children.
 */
export function withoutCurrentRecord(result: OpResult, op: Operation): OpResult {
  const isLostCreate = op.kind === "put" && !op.baseVersion && result.status === "superseded";
  return isLostCreate ? { ...result, omitsPayload: true } : { ...result, current: undefined };
}

export function outsideScope(id: string): SyncError {
  return new SyncError("forbidden", `${escapeId(id)} is outside the project of this scope`);
}
