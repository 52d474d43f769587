import { v5 } from "uuid";
import { MAX_CLOCK } from "../model/limits.js";
import { keyOf, type Stamp } from "../model/types.js";
import { type State, nextState } from "./record.js";

const OID_NAMESPACE = "6ba7b812-9dad-11d1-80b4-00c04fd430c8";

/** A deleted record whose children have yet to be deleted. */
export interface Cascade {
  parent: string;
  /** The version of the parent's tombstone. Children written later belong to a re-created parent, and stay. */
  version: number;
  /** The stamp of the delete that started the cascade. */
  stamp: Stamp;
}

/** The tombstone of `child`. It has the deleter's stamp, with the child's next clock and a derived op id. */
export function cascadedTombstone(deleter: Stamp, id: string, child: State, version: number): State {
  const { table, key } = keyOf(id);
  const opId = v5(`${deleter.opId}\0${table}\0${key}`, OID_NAMESPACE);
  const clock = Math.min(child.stamp.clock + 1, MAX_CLOCK);
  return nextState(child, undefined, { ...deleter, opId, clock }, version);
}
