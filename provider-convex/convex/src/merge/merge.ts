// The merge rule, as `synclane_core::merge` documents it. Both pass the same vectors.

import { haveSameField, fieldsOf, joinFields } from "../model/json.js";
import { sortedSet } from "../model/text.js";
import type { Operation, Stamp } from "../model/types.js";
import { beats, lastChangeNotBy, lastPut, withWrite, type State, nextState, fieldWriters } from "./record.js";

export type Outcome =
  | { status: "applied"; state: State; changedFields?: string[]; lostFields: string[] }
  | { status: "superseded" | "conflict"; lostFields: string[] };

/** Merges a valid `op` into `stored`. If the operation applies, the new state gets `version`. */
export function merge(stored: State | undefined, op: Operation, version: number): Outcome {
  if (stored?.payload !== undefined) {
    if (op.kind === "patch") return patch(stored, op, version);
    return winsWholeRecord(stored, op) ? replace(stored, op, version) : loseWholeOperation(op);
  }
  const isEdit = op.kind === "put" && op.baseVersion > 0;
  if (op.kind === "patch" || (isEdit && op.policy !== "client_wins")) return loseWholeOperation(op);
  if (isEdit || stored === undefined || beats(op.stamp, stored.stamp)) return replace(stored, op, version);
  return { status: "superseded", lostFields: [] };
}

/** The outcome of an operation of which nothing applies. */
export function loseWholeOperation(op: Operation): Outcome {
  return lose(op, op.kind === "patch" ? sortedSet([...fieldsOf(op.payload).keys(), ...op.unset]) : []);
}

function lose(op: Operation, lostFields: string[]): Outcome {
  return { status: op.policy === "manual" ? "conflict" : "superseded", lostFields };
}

function winsWholeRecord(stored: State, op: Operation): boolean {
  if (op.policy === "server_wins" || op.policy === "manual") {
    return lastChangeNotBy(stored, op.stamp.deviceId) <= op.baseVersion;
  }
  return winsContest(op, stored.stamp);
}

function winsContest(op: Operation, holder: Stamp): boolean {
  return (op.policy ?? "lww") === "lww" ? beats(op.stamp, holder) : op.policy === "client_wins";
}

function replace(stored: State | undefined, op: Operation, version: number): Outcome {
  const payload = op.kind === "put" ? op.payload : undefined;
  const state = stored
    ? nextState(stored, payload, op.stamp, version)
    : { payload, stamp: op.stamp, version, project: op.project, history: {} };
  if (stored?.payload === undefined || payload === undefined) {
    return { status: "applied", state, lostFields: [] };
  }
  const [before, after] = [fieldsOf(stored.payload), fieldsOf(payload)];
  const removed = [...before.keys()].filter((name) => !after.has(name));
  const changed = [...after.keys(), ...removed].filter((name) => !haveSameField(before, after, name));
  state.history = withWrite(state.history, { version, stamp: state.stamp }, removed, after);
  return { status: "applied", state, changedFields: sortedSet(changed), lostFields: [] };
}

function patch(stored: State, op: Operation, version: number): Outcome {
  const [before, set] = [fieldsOf(stored.payload), fieldsOf(op.payload)];
  const writerOf = fieldWriters(stored, before);
  const lost: string[] = [];
  const won = new Set<string>();
  for (const name of sortedSet([...set.keys(), ...op.unset])) {
    const writer = writerOf(name);
    const isContested =
      writer !== undefined &&
      writer.stamp.deviceId !== op.stamp.deviceId &&
      writer.version > op.baseVersion &&
      !haveSameField(before, set, name);
    if (isContested && !winsContest(op, writer.stamp)) lost.push(name);
    else won.add(name);
  }
  if (lost.length > 0 && (won.size === 0 || op.policy === "manual")) return lose(op, lost);

  const after = new Map(before);
  for (const name of won) if (!set.has(name)) after.delete(name);
  for (const [name, field] of set) if (won.has(name)) after.set(name, field);

  const state = nextState(stored, joinFields(after), op.stamp, version);
  const inherited = { ...state.history, put: lastPut(stored), writes: stored.history.writes };
  // Fields keep the operation's own stamp and not a raised one, so that concurrent
  // patches settle the same way in any order of arrival.
  state.history = withWrite(inherited, { version, stamp: op.stamp }, [...won], after);
  const changedFields = [...won].filter((name) => !haveSameField(before, after, name));
  return { status: "applied", state, changedFields, lostFields: lost };
}
