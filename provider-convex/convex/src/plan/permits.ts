// Holds each write to the access rules (guarantee P19), and keeps results from showing what the caller
// may not read (P17).

import { merge, type Outcome, SUPERSEDED } from "../merge/merge.js";
import type { State } from "../merge/record.js";
import { type Member, memberOf, rank, type Requester } from "../model/access.js";
import { SyncError } from "../model/errors.js";
import { firstVersion, impliedRole, isShared, mainPart, NOWHERE, WORKSPACE } from "../model/realm.js";
import type { Schema } from "../model/schema.js";
import { compareText } from "../model/text.js";
import { escapeId, idOf, type Operation, type RecordKey, type Role } from "../model/types.js";
import type { Grants } from "./grants.js";
import { checkPermission, mayNotWrite } from "./permission.js";

/** A write that the schema's rules allow. The payloads are JSON text. */
export interface AllowedWrite extends RecordKey {
  user?: string;
  role?: Role;
  stored?: string;
  result?: string;
}

/** Gives the application's reason to refuse a write, if it has one. */
export type CheckWrite = (write: AllowedWrite) => string | undefined;

export class Permits {
  /** Undefined if no access rules apply to the batch. */
  readonly member: Member | undefined;
  /** Whether the batch copies another server's log. Then it is not judged, and nothing cascades. */
  readonly isCopy: boolean;
  /** The realms that the current unit has started, in which its author counts as an owner. */
  private readonly started = new Set<string>();

  constructor(
    private readonly schema: Schema,
    private readonly grants: Grants,
    private readonly requester: Requester,
    private readonly checkWrite: CheckWrite,
  ) {
    this.member = schema.hasAccessRules ? memberOf(requester) : undefined;
    this.isCopy = schema.hasAccessRules && requester.authority === "copy";
  }

  beginUnit(): void {
    this.started.clear();
  }

  /** The caller's role in `realm` at this point of the batch. Server code may do all that an owner may. */
  roleIn(realm = this.schema.hasRealms ? NOWHERE : WORKSPACE): Role | undefined {
    if (!this.member || this.started.has(mainPart(realm))) return "owner";
    const { user, role } = this.member;
    return isShared(realm) ? this.grants.standing(realm, user).role : impliedRole(realm, user, role);
  }

  /** Whether the caller may see a record, or a tombstone that was made in their time. */
  mayRead({ realm = NOWHERE, payload, version }: State): boolean {
    if (!this.member || !this.schema.hasRealms) return true;
    const { role, since } = this.grants.standing(realm, this.member.user);
    const isCurrent = payload !== undefined || version >= since;
    return isCurrent && (role ?? impliedRole(realm, this.member.user, this.member.role)) !== undefined;
  }

  /**
   * Refuses any write to a live record of a realm in which the caller has no role. This comes before
   * the merge, whose outcome would tell them about the record.
   */
  checkMayReach(record: RecordKey, stored: State | undefined): void {
    if (this.member && stored?.payload !== undefined && this.roleIn(stored.realm) === undefined) {
      throw mayNotWrite(this.member, record, "they have no role in its realm");
    }
  }

  /**
   * The merge rule, with an exception for tombstones in realms. A device may never have been sent one,
   * so it cannot give a create a higher clock. Such a create applies if it was made after the delete.
   */
  merge(stored: State | undefined, op: Operation, version: number): Outcome {
    const { user } = this.requester;
    if (!stored || stored.payload !== undefined || !this.member || !this.schema.rulesOf(op.table).realm) {
      return merge(stored, op, user, version);
    }
    const isHidden = !this.mayRead(stored);
    if (op.kind === "delete" && isHidden) return SUPERSEDED;
    const hasSeen = op.seenVersion !== undefined && op.seenVersion >= stored.version;
    const isLater = hasSeen || (isHidden && compareText(op.stamp.hlc, stored.stamp.hlc) > 0);
    const isForced = op.kind === "put" && !op.baseVersion && isLater;
    return merge(stored, isForced ? { ...op, policy: "client_wins" } : op, user, version);
  }

  /** Checks a write that would replace `stored` with `result`, which has its realm. */
  permit({ table, key }: RecordKey, stored: State | undefined, result: State): void {
    if (this.isCopy) return;
    if (this.member && result.realm !== undefined) {
      if (result.payload !== undefined && result.realm === NOWHERE) {
        const problem = `the realm of ${escapeId(idOf({ table, key }))} cannot be found`;
        throw new SyncError("not_found", `${problem}: it must name a user or a parent that exists`);
      }
      if (firstVersion(result.realm) === result.version) {
        this.started.add(result.realm);
        this.grants.noteFounder({ realm: result.realm, user: this.member.user });
      }
    }
    const role = this.checkRules({ table, key }, stored?.payload === undefined ? undefined : stored, result);
    const { user } = this.requester;
    const reason = this.checkWrite({ table, key, user, role, stored: stored?.payload, result: result.payload });
    if (reason !== undefined) throw new SyncError("forbidden", reason);
  }

  /**
   * Refuses to carry a record that the caller wrote last into a realm where they could not have written it.
   * Otherwise they could edit anything by way of a realm of their own.
   */
  permitFollowing(record: RecordKey, { payload, realm, history }: State): void {
    const { member } = this;
    if (!member || history.user !== member.user) return;
    const role = this.roleIn(realm);
    checkPermission(this.schema, { member, record, before: payload, after: payload, role, moves: true });
  }

  /** A write that lost is still refused if its author could not have made it. */
  permitAttempt(op: Operation, stored: State | undefined): void {
    if (stored?.payload === undefined) return;
    this.checkRules(op, stored, op.kind === "delete" ? { ...stored, payload: undefined } : stored);
  }

  /** Checks the schema's rules, and gives the role by which the write is made. */
  private checkRules(record: RecordKey, live: State | undefined, result: State): Role | undefined {
    const { member } = this;
    if (!member) {
      const { authority, user } = this.requester;
      if (typeof authority === "object") return authority.member;
      return user === undefined ? undefined : "editor";
    }
    // The delete of a key that has never existed touches no realm.
    const isNothing = !live && result.payload === undefined && result.realm === NOWHERE;
    const roleAfter = isNothing ? "owner" : this.roleIn(result.realm);
    const roleBefore = live ? this.roleIn(live.realm) : roleAfter;
    const role = rank(roleBefore) < rank(roleAfter) ? roleBefore : roleAfter;
    const moves = live !== undefined && live.realm !== result.realm;
    checkPermission(this.schema, { member, record, before: live?.payload, after: result.payload, role, moves });
    return role;
  }
}
