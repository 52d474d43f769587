// Puts each record in its realm, and has descendants follow a record that moves.

import { latestWrite, type State, toChange } from "../merge/record.js";
import { SyncError } from "../model/errors.js";
import { grantsOf, homeOf, isSameHome, realmUnder } from "../model/placement.js";
import { NOWHERE, realmStartedBy, WORKSPACE } from "../model/realm.js";
import type { Schema } from "../model/schema.js";
import { type Change, escapeId, idOf, keyOf, type RecordKey } from "../model/types.js";
import type { Permits } from "./permits.js";

/** The records that have been loaded. */
interface Loaded {
  readonly schema: Schema;
  readonly states: ReadonlyMap<string, State>;
}

/** A record whose children have to go to another realm. */
export interface Move extends RecordKey {
  /** Whether the caller owns both realms, as it stood before the move. Only then may they take grants along. */
  ownsBoth: boolean;
  /** Whether a member has taken the key of a deleted record. Its old children are not theirs. */
  reusesKey: boolean;
}

/** The realm of `next`, which is to replace the state of `record`. Undefined if there are no realms. */
export function place({ schema, states }: Loaded, record: RecordKey, next: State, isCopy: boolean): string | undefined {
  const [{ table }, stored] = [record, states.get(idOf(record))];
  if (!schema.hasRealms) return undefined;
  if (!schema.rulesOf(table).realm) return WORKSPACE;
  if (isCopy) return NOWHERE;
  // A tombstone stays where its readers are.
  if (next.payload === undefined) return stored?.realm ?? NOWHERE;

  const home = homeOf(schema, table, next.payload);
  if (home.parent === undefined)
    return home.realm ?? liveRealm(stored) ?? realmStartedBy(next.version, next.stamp.opId);
  if (states.has(home.parent)) return realmUnder(schema, table, states.get(home.parent));
  // A parent that a patch does not name has not been loaded.
  return isSameHome(home, homeOf(schema, table, stored?.payload)) ? (liveRealm(stored) ?? NOWHERE) : NOWHERE;
}

export function liveRealm(state: State | undefined): string | undefined {
  return state?.payload === undefined ? undefined : state.realm;
}

/**
 * The state of the record `id` in the realm of `parent`, and the change to log for it. Undefined if it
 * is there already, or does not take its realm from `parent`. Following is no write, so it contests none.
 */
export function followParent(
  { schema, states }: Loaded,
  parent: string,
  id: string,
  version: number,
): [State, Change] | undefined {
  const [key, child] = [keyOf(id), states.get(id)];
  if (child?.payload === undefined) return undefined;
  const realm = realmUnder(schema, key.table, states.get(parent));
  if (child.realm === realm || homeOf(schema, key.table, child.payload).parent !== parent) return undefined;
  const state = { ...child, realm, version, history: { ...child.history, written: latestWrite(child).version } };
  return [state, { ...toChange(key, state), changedFields: "[]", user: child.history.user, leftRealm: child.realm }];
}

/** Refuses a move that may not take the record `follower` along. `state` is its state in the new realm. */
export function checkFollower(schema: Schema, permits: Permits, move: Move, follower: RecordKey, state: State): void {
  if (move.reusesKey) throw keyIsTaken(move);
  permits.permitFollowing(follower, state);
  if (move.ownsBoth || grantsOf(schema, follower.table, state.payload).length === 0) return;
  throw onlyAnOwner(`records under ${escapeId(idOf(move))} give roles`);
}

/**
 * The same for the children of a record of `table` that will follow in later transactions. The move can no longer
 * be refused then, so it is refused now if any of them could stop it. `hasGuarded` says that those which could
 * have all been loaded.
 */
export function checkLaterFollowers(schema: Schema, move: Move, table: string, hasGuarded: boolean): void {
  if (move.reusesKey) throw keyIsTaken(move);
  if (move.ownsBoth || hasGuarded || schema.guardedChildren(table).length === 0) return;
  throw onlyAnOwner(`too many records are under ${escapeId(idOf(move))} to check them all`);
}

function keyIsTaken(move: Move): SyncError {
  return new SyncError("forbidden", `${escapeId(idOf(move))} was deleted and has left records behind; use another key`);
}

function onlyAnOwner(problem: string): SyncError {
  return new SyncError("forbidden", `${problem}, so only an owner may take them to another realm`);
}
