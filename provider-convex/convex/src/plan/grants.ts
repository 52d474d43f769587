// Keeps the index of grants in step with the records. Judging a write needs only the caller's own
// entries, so changes to other entries are kept as differences until those are loaded.

import type { State } from "../merge/record.js";
import { type Access, EVERY_MEMBER, type Grantee, granteeId, highestRole, rank } from "../model/access.js";
import { type Standing, standingOf } from "../model/access.js";
import { grantsOf } from "../model/placement.js";
import { firstVersion, isShared, mainPart } from "../model/realm.js";
import type { Schema } from "../model/schema.js";
import { keyOf, type Role, ROLES } from "../model/types.js";

/** By how much the counts of one entry change. */
interface Difference extends Grantee {
  counts: number[];
}

/** The net effect of a unit on one entry. */
interface Update extends Difference {
  version: number;
  /** What `since` becomes, if the entry gains its first role or loses its last. */
  since: number;
}

export class Grants {
  /** The entries that have been loaded, with the updates of all committed units. */
  private readonly entries = new Map<string, Access>();
  /** The updates of entries that have not been loaded, oldest first. */
  private readonly waiting = new Map<string, Update[]>();
  private readonly updated = new Map<string, Grantee>();
  /** What the current unit has done to each entry, and the last record that did so. */
  private readonly touched = new Map<string, Difference & { record: string }>();
  /** The entries whose grantee started the realm in the current unit. */
  private readonly founders = new Set<string>();

  constructor(private readonly schema: Schema) {}

  /** The grantees whose entries have to be stored. */
  get changed(): Grantee[] {
    return [...this.updated.values()];
  }

  entry(grantee: Grantee): Access | undefined {
    return this.entries.get(granteeId(grantee));
  }

  /** Hands over an entry as it is stored. */
  add(entry: Access): void {
    const id = granteeId(entry);
    this.entries.set(id, (this.waiting.get(id) ?? []).reduce(withUpdate, entry));
    this.waiting.delete(id);
  }

  /** The role of `user` at this point of the batch. Their entries must be loaded, unless the batch started `realm`. */
  standing(realm: string, user: string): Standing {
    const entries = [user, EVERY_MEMBER].flatMap((each) => {
      const id = granteeId({ realm: mainPart(realm), user: each });
      const [entry, difference] = [this.entries.get(id), this.touched.get(id)];
      return entry ? [{ ...entry, grants: withCounts(entry, difference) }] : [];
    });
    return standingOf(entries);
  }

  /** Whoever starts a realm reads it from its first change, if the same unit gives them a role. */
  noteFounder(founder: Grantee): void {
    this.founders.add(granteeId(founder));
  }

  /** The roles that the record `id` gives in its realm, when it has `state`. */
  givenBy(id: string, state: State | undefined): (Grantee & { role: Role })[] {
    const realm = state?.realm;
    if (realm === undefined || !isShared(realm)) return [];
    return grantsOf(this.schema, keyOf(id).table, state?.payload).map((granted) => ({ ...granted, realm }));
  }

  /** Counts the grants of `after` in place of those of `before`. */
  replace(record: string, before: State | undefined, after: State): void {
    const count = (state: State | undefined, step: number): void => {
      for (const { realm, user, role } of this.givenBy(record, state)) {
        const id = granteeId({ realm, user });
        const counts = this.touched.get(id)?.counts ?? ROLES.map(() => 0);
        counts[rank(role)] = (counts[rank(role)] ?? 0) + step;
        this.touched.set(id, { realm, user, counts, record });
      }
    };
    count(before, -1);
    count(after, 1);
  }

  /**
   * Ends a unit that commits, whose `states` have their final versions. Only its net effect counts, so
   * a grant that it replaced by another is no break in access.
   */
  commit(states: ReadonlyMap<string, State>): void {
    for (const [id, { record, ...difference }] of this.touched) {
      const version = states.get(record)?.version;
      if (version === undefined || difference.counts.every((count) => count === 0)) continue;
      const start = this.founders.has(id) ? firstVersion(difference.realm) : undefined;
      const [update, entry] = [{ ...difference, version, since: start ?? version }, this.entries.get(id)];
      if (entry) this.entries.set(id, withUpdate(entry, update));
      else this.waiting.set(id, [...(this.waiting.get(id) ?? []), update]);
      this.updated.set(id, difference);
    }
    this.forgetUnit();
  }

  forgetUnit(): void {
    this.touched.clear();
    this.founders.clear();
  }
}

function withCounts({ grants }: Access, difference: Difference | undefined): number[] {
  return grants.map((count, at) => Math.max(0, count + (difference?.counts[at] ?? 0)));
}

function withUpdate(entry: Access, update: Update): Access {
  const grants = withCounts(entry, update);
  const [before, after] = [highestRole(entry), highestRole({ grants })];
  const since = (before === undefined) === (after === undefined) ? entry.since : update.since;
  return { ...entry, grants, since, version: before === after ? entry.version : update.version };
}
