import { invalid } from "../model/errors.js";
import type { Fields } from "../model/json.js";
import { MAX_CLOCK } from "../model/limits.js";
import { compareText, sortedSet } from "../model/text.js";
import type { Change, RecordKey, Stamp } from "../model/types.js";

/** How many removed fields the history remembers. Without a limit, a record used as a map would grow for ever. */
const REMOVED_FIELDS_KEPT = 1000;

/** What is stored for a key: a live record or a tombstone. */
export interface State {
  /** JSON text; none for a tombstone. */
  payload?: string;
  stamp: Stamp;
  version: number;
  project?: string;
  history: History;
}

/** Which write last set each field. Empty for a record that one device has only ever put. */
export interface History {
  /** The version of the last change that was not made by the record's latest author. */
  other?: number;
  /** The last put, unless it is the latest change. It set every present field that `writes` lacks. */
  put?: Write;
  /** Oldest first. No field is named twice. */
  writes?: (Write & { fields: string[] })[];
}

export interface Write {
  version: number;
  stamp: Stamp;
}

export function beats(a: Stamp, b: Stamp): boolean {
  return (a.clock - b.clock || compareText(a.hlc, b.hlc) || compareText(a.opId, b.opId)) > 0;
}

export function toChange({ table, key }: RecordKey, { payload, stamp, version, project }: State): Change {
  return { table, key, payload, stamp, version, project };
}

/**
 * The state after a write that replaces all of `state`. The stamp is raised if needed, so that it beats
 * the old one.
 */
export function nextState(state: State, payload: string | undefined, stamp: Stamp, version: number): State {
  const isAbove = beats(stamp, state.stamp);
  if (!isAbove && state.stamp.clock >= MAX_CLOCK) {
    throw invalid(`the record's clock is at its limit of ${MAX_CLOCK}`);
  }
  const staysLive = state.payload !== undefined && payload !== undefined;
  const other = staysLive ? lastChangeNotBy(state, stamp.deviceId) : 0;
  return {
    payload,
    stamp: isAbove ? stamp : { ...stamp, clock: state.stamp.clock + 1 },
    version,
    project: state.project,
    history: other === 0 ? {} : { other },
  };
}

/** The last version at which another device than `device` changed the record, or zero. */
export function lastChangeNotBy(state: State, device: string): number {
  return state.stamp.deviceId === device ? (state.history.other ?? 0) : state.version;
}

export function lastPut({ history, version, stamp }: State): Write {
  return history.put ?? { version, stamp };
}

/** Finds the write that last set a field of `state`, whose fields are `fields`. */
export function fieldWriters(state: State, fields: Fields): (name: string) => Write | undefined {
  const named = new Map<string, Write>();
  for (const write of state.history.writes ?? []) {
    for (const name of write.fields) named.set(name, write);
  }
  return (name) => named.get(name) ?? (fields.has(name) ? lastPut(state) : undefined);
}

/** Adds `write`, which set or removed the fields `names`, to `history`. `record` has the fields after the write. */
export function withWrite(history: History, write: Write, names: string[], record: Fields): History {
  const taken = new Set(names);
  const writes = (history.writes ?? []).map((earlier) => {
    return { ...earlier, fields: earlier.fields.filter((name) => !taken.has(name)) };
  });
  writes.push({ ...write, fields: sortedSet(names) });
  let removed = 0;
  for (const each of [...writes].reverse()) {
    each.fields = each.fields.filter((name) => record.has(name) || ++removed <= REMOVED_FIELDS_KEPT);
  }
  const kept = writes.filter((each) => each.fields.length > 0);
  return { ...history, writes: kept.length > 0 ? kept : undefined };
}
