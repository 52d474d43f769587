import { checkDelta, deltasSize } from "./delta.js";
import { invalid, quoted, SyncError } from "./errors.js";
import { depthOf, fieldsOf, repeatedName } from "./json.js";
import { byteLength, isUnicode } from "./text.js";
import type { Operation } from "./types.js";

export const MIB = 1 << 20;

/**
 * Synclane's default limits, except that batches and pages have half the bytes. A Convex
 * message holds 16 MiB, and JSON text can double in size when it is escaped as a string.
 */
export const LIMITS = {
  payloadBytes: MIB / 2,
  payloadDepth: 64,
  keyBytes: 512,
  batchOps: 1000,
  batchBytes: 4 * MIB,
  pageChanges: 5000,
  pageBytes: 4 * MIB,
} as const;

export const MAX_CLOCK = Number.MAX_SAFE_INTEGER;
export const MAX_ID_BYTES = 256;
/** The realms that one pull may subscribe to, and may ask a backfill of. */
export const MAX_SUBSCRIPTIONS = 10_000;
export const MAX_BACKFILLS = 200;

export function checkAtMost(what: string, size: number, limit: number, unit: string): void {
  if (size > limit) {
    throw new SyncError("oversized", `${what} has ${size} ${unit}; the limit is ${limit}`);
  }
}

export function checkId(what: string, id: string | undefined): void {
  if (id !== undefined) checkText(what, id, MAX_ID_BYTES);
}

export function checkKey(key: string): void {
  checkText("the key", key, LIMITS.keyBytes);
}

export function checkTableName(name: string): void {
  checkText("the table name", name, 63);
  if (!/^[A-Za-z_]\w*$/.test(name)) {
    throw invalid(`the table name ${quoted(name)} does not match [A-Za-z_][A-Za-z0-9_]*`);
  }
}

export function checkOperation(op: Operation): void {
  checkTableName(op.table);
  checkKey(op.key);
  checkId("deviceId", op.stamp.deviceId);
  checkId("opId", op.stamp.opId);
  checkId("hlc", op.stamp.hlc);
  if (op.stamp.clock > MAX_CLOCK) {
    throw invalid(`the clock is ${op.stamp.clock}; the limit is ${MAX_CLOCK}`);
  }
  checkId("groupId", op.group);
  checkId("projectId", op.project);
  if (op.kind === "patch") checkPatch(op);
  if (op.deltas.size > 0) checkDeltas(op);
  if (op.kind !== "put") return;
  if (op.payload === undefined) throw invalid("a put needs a payload");
  checkPayload(op.payload);
}

function checkPatch({ payload, unset }: Operation): void {
  const bytes = unset.reduce((sum, name) => sum + byteLength(name) + 3, 0);
  checkAtMost("the unset list", bytes, LIMITS.payloadBytes, "bytes");
  if (!unset.every(isUnicode)) throw invalid("the unset list has an unpaired surrogate");
  if (payload === undefined) return;
  checkPayload(payload);
  if (unset.length === 0) return;
  const set = fieldsOf(payload);
  const both = unset.find((name) => set.has(name));
  if (both !== undefined) throw invalid(`the patch both sets and unsets ${quoted(both)}`);
}

function checkDeltas({ kind, payload, unset, deltas }: Operation): void {
  if (kind !== "patch") throw invalid("only a patch can have deltas");
  checkAtMost("the list of deltas", deltasSize(deltas), 2 * LIMITS.payloadBytes, "bytes");
  const both = [...fieldsOf(payload).keys(), ...unset].find((name) => deltas.has(name));
  if (both !== undefined) throw invalid(`the patch has a delta for ${quoted(both)}, and also sets or unsets it`);
  for (const [name, delta] of deltas) {
    if (!isUnicode(name)) throw invalid("the field of a delta has an unpaired surrogate");
    for (const values of [delta.insert, delta.remove]) checkPayload(`{${JSON.stringify(name)}:[${values.join(",")}]}`);
    checkDelta(name, delta);
  }
}

function checkPayload(payload: string): void {
  if (!payload.startsWith("{")) throw invalid("the payload is not a JSON object");
  checkAtMost("the payload", byteLength(payload), LIMITS.payloadBytes, "bytes");
  if (depthOf(payload) > LIMITS.payloadDepth) {
    throw invalid(`the payload is nested too deeply; the limit is ${LIMITS.payloadDepth} levels`);
  }
  const name = repeatedName(payload);
  if (name !== undefined) throw invalid(`an object in the payload repeats the member name ${quoted(name)}`);
}

function checkText(what: string, text: string, limit: number): void {
  const bytes = byteLength(text);
  if (bytes === 0) throw invalid(`${what} is empty`);
  if (bytes > limit) throw invalid(`${what} has ${bytes} bytes; the limit is ${limit}`);
  if (text.includes("\0")) throw invalid(`${what} contains NUL`);
  if (!isUnicode(text)) throw invalid(`${what} has an unpaired surrogate`);
}
