import { invalid, quoted, SyncError } from "../model/errors.js";
import { idOf, type OpResult, type Receipt, shown } from "../model/types.js";

export function answer(receipt: Receipt): OpResult {
  const result = { opId: receipt.opId, status: receipt.status, lostFields: receipt.lostFields };
  switch (receipt.status) {
    case "applied":
      return { ...result, serverVersion: receipt.version };
    case "conflict":
      return { ...result, errorCode: "CONFLICT", error: `another write to ${shown(idOf(receipt))} came first` };
    case "superseded":
      return result;
  }
}

/** The answer to an operation for the record `id` whose opId has been judged before. */
export function repeat(receipt: Receipt, id: string): OpResult {
  if (idOf(receipt) !== id) {
    const reuse = invalid(`the opId ${quoted(receipt.opId)} was already used for another record`);
    return rejected(receipt.opId, reuse);
  }
  return { ...answer(receipt), status: receipt.status === "applied" ? "duplicate" : receipt.status };
}

export function rejected(opId: string, error: SyncError): OpResult {
  return { opId, status: "rejected", error: error.message, errorCode: error.code };
}

export function heldBack(opId: string, culprit: OpResult): OpResult {
  const error = `held back with its group: ${culprit.error ?? "it did not apply"}`;
  return { opId, status: culprit.status, error, errorCode: culprit.errorCode, heldBy: culprit.opId };
}

export function outsideScope(id: string): SyncError {
  return new SyncError("forbidden", `${shown(id)} is outside the project of this scope`);
}
