import { v5 } from "uuid";
import { MAX_CLOCK } from "../model/limits.js";
import { type Change, keyOf } from "../model/types.js";
import { type Author, nextState, type State, toChange } from "./record.js";
import { encodeReplaced, replacedByDelete } from "./replaced.js";

const OID_NAMESPACE = "6ba7b812-9dad-11d1-80b4-00c04fd430c8";

/** The delete that started a cascade. */
export interface Deleter extends Author {
  /** The version up to which its author had read the log, if the operation said so. */
  seenVersion?: number;
}

/** A record whose children have yet to be deleted with it, or to follow it into another realm. */
export interface Cascade extends Deleter {
  parent: string;
  /** The version of the parent's tombstone. Children written later belong to a re-created parent, and stay. */
  version: number;
  /** Whether the parent has moved, and was not deleted. */
  moved?: boolean;
}

/**
 * The tombstone of `child`, and the change to log for it. The tombstone has the deleter's stamp,
 * with the child's next clock and a derived op id.
 */
export function cascadeTo(deleter: Deleter, id: string, child: State, version: number): [State, Change] {
  const { table, key } = keyOf(id);
  const opId = v5(`${deleter.stamp.opId}\0${table}\0${key}`, OID_NAMESPACE);
  const stamp = { ...deleter.stamp, opId, clock: Math.min(child.stamp.clock + 1, MAX_CLOCK) };
  const tombstone = nextState(child, undefined, { version, stamp, user: deleter.user });
  const replaced = replacedByCascade(deleter, child);
  return [tombstone, { ...toChange({ table, key }, tombstone), replaced, user: deleter.user }];
}

/** The writes to `child` that the deleter had not seen, as JSON text. */
export function replacedByCascade(deleter: Deleter, child: State): string | undefined {
  if (deleter.seenVersion === undefined) return undefined;
  return encodeReplaced(replacedByDelete({ author: deleter, seen: deleter.seenVersion }, child), child.realm);
}
