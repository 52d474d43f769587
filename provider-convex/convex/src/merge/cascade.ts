import { v5 } from "uuid";
import { MAX_CLOCK } from "../model/limits.js";
import { keyOf, type Stamp } from "../model/types.js";
import { type State, succeed } from "./record.js";

const OID_NAMESPACE = "6ba7b812-9dad-11d1-80b4-00c04fd430c8";

/** A deleted record whose children have yet to be deleted. */
export interface Cascade {
  parent: string;
  /** Children written after this version stay: the parent was created again for them. */
  version: number;
  /** The stamp of the delete that began it all. */
  stamp: Stamp;
}

/** The tombstone of `child`: the deleter's stamp, one revision on, under an id of its own. */
export function cascadedTombstone(deleter: Stamp, id: string, child: State, version: number): State {
  const { table, key } = keyOf(id);
  const opId = v5(`${deleter.opId}\0${table}\0${key}`, OID_NAMESPACE);
  const clock = Math.min(child.stamp.clock + 1, MAX_CLOCK);
  return succeed(child, undefined, { ...deleter, opId, clock }, version);
}
