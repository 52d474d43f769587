import { invalid, quoted, SyncError } from "../model/errors.js";
import { idOf, type OpResult, type Receipt, escapeId } from "../model/types.js";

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

/** The answer to an operation for the record `id` whose opId has been judged before. */
export function repeatedResult(receipt: Receipt, id: string): OpResult {
  if (idOf(receipt) !== id) {
    const reuse = invalid(`the opId ${quoted(receipt.opId)} was already used for another record`);
    return rejected(receipt.opId, reuse);
  }
  return { ...resultOf(receipt), status: receipt.status === "applied" ? "duplicate" : receipt.status };
}

export function rejected(opId: string, error: SyncError): OpResult {
  return { opId, status: "rejected", error: error.message, errorCode: error.code };
}

export function heldBack(opId: string, failure: OpResult): OpResult {
  const error = `held back with its group: ${failure.error ?? "it did not apply"}`;
  return { opId, status: failure.status, error, errorCode: failure.errorCode, heldBy: failure.opId };
}

export function outsideScope(id: string): SyncError {
  return new SyncError("forbidden", `${escapeId(id)} is outside the project of this scope`);
}
