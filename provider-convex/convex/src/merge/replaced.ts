// Finds the writes that a change overwrites although its author had not seen them (guarantee P20).

import { type Fields, fieldsOf } from "../model/json.js";
import { byteLength, sortedSet } from "../model/text.js";
import type { Operation, ReplacedWrite } from "../model/types.js";
import { type Author, fieldWriters, isSameAuthor, lastChangeNotBy, lastPut, latestWrite } from "./record.js";
import type { State, Write } from "./record.js";

/** The most writes that one change lists. A record can have a different writer for each of its fields. */
const MOST_LISTED = 1000;
/** The longest list that still fits the Convex document of a tombstone. */
const MOST_BYTES = 900 << 10;

/** What the author of a write knew: their own writes, and all others up to the version `seen`. */
export interface Knowledge {
  author: Author;
  seen: number;
  /** The fields of which they knew no write by others. */
  overridden?: ReadonlySet<string>;
}

/** What the author of `op` knew of `stored`, which is the record that `op` names. */
export function knowledgeOf(op: Operation, author: Author, stored: State): Knowledge {
  // An operation with `seenVersion` and no base believed that there was no such record. One
  // with neither is from a client of the base protocol, which shows only by its clock what it saw.
  const clockShowsSeen = op.seenVersion === undefined && op.stamp.clock > stored.stamp.clock;
  return { author, seen: op.baseVersion ?? (clockShowsSeen ? stored.version : 0) };
}

/** The unseen writes that lose a value when the fields `changed` (sorted) of `stored` get other values. */
export function replacedByEdit(
  knowledge: Knowledge,
  stored: State,
  fields: Fields,
  changed: string[],
): ReplacedWrite[] {
  if (isUpToDate(knowledge, stored) && !knowledge.overridden?.size) return [];
  const writerOf = fieldWriters(stored, fields);
  const byVersion = new Map<number, ReplacedWrite>();
  for (const name of changed) {
    const write = writerOf(name);
    const seen = knowledge.overridden?.has(name) ? 0 : knowledge.seen;
    if (!write || !isUnseen({ ...knowledge, seen }, write)) continue;
    const replaced = byVersion.get(write.version) ?? withNoFields(write);
    (replaced.fields ??= []).push(name);
    byVersion.set(write.version, replaced);
  }
  const oldestFirst = [...byVersion].sort(([a], [b]) => a - b);
  return oldestFirst.slice(-MOST_LISTED).map(([, replaced]) => replaced);
}

/** The unseen writes that are lost when the live record `stored` is deleted. */
export function replacedByDelete(knowledge: Knowledge, stored: State): ReplacedWrite[] {
  if (isUpToDate(knowledge, stored)) return [];
  const fields = fieldsOf(stored.payload);
  if (fields.size > 0) return replacedByEdit(knowledge, stored, fields, sortedSet(fields.keys()));
  return isUnseen(knowledge, lastPut(stored)) ? [withNoFields(lastPut(stored))] : [];
}

/** The unseen delete that is undone when an edit is put over `tombstone`. */
export function replacedByRevival(knowledge: Knowledge, tombstone: State): ReplacedWrite[] {
  return isUpToDate(knowledge, tombstone) ? [] : [withNoFields(latestWrite(tombstone))];
}

/**
 * The list as JSON text, or undefined if it is empty. A list that no document could hold names
 * the writes without their fields, because otherwise its record could not be deleted. Users are
 * named only if the record is in a `realm`.
 */
export function encodeReplaced(list: ReplacedWrite[], realm: string | undefined): string | undefined {
  if (list.length === 0) return undefined;
  const members = realm === undefined ? ["deviceId", "opId"] : ["deviceId", "opId", "userId"];
  const text = JSON.stringify(list, [...members, "fields"]);
  return byteLength(text) <= MOST_BYTES ? text : JSON.stringify(list, members);
}

function isUpToDate({ author, seen }: Knowledge, stored: State): boolean {
  return lastChangeNotBy(stored, author) <= seen;
}

function isUnseen({ author, seen }: Knowledge, write: Write): boolean {
  return write.version > seen && !isSameAuthor(write, author);
}

function withNoFields({ stamp, user }: Author): ReplacedWrite {
  return { deviceId: stamp.deviceId, opId: stamp.opId, userId: user };
}
