// Decides what one user is told of one change (guarantee P17).

import type { Standing } from "../model/access.js";
import { isOnDemand, mainPart, WORKSPACE } from "../model/realm.js";
import type { Change, ReplacedWrite } from "../model/types.js";

/** A change, and whether it is the latest of its record. */
export interface Logged {
  change: Change;
  isLatest: boolean;
}

/** What a view has to look up. */
export interface ViewLookups {
  standing(realm: string): Promise<Standing>;
  /** The realm that the record of a superseded change is in now. */
  currentRealm(change: Change): Promise<string | undefined>;
}

export class View {
  constructor(
    private readonly user: string,
    private readonly subscribed: ReadonlySet<string>,
    private readonly lookups: ViewLookups,
  ) {}

  /** Since when the user has been able to read `realm`, if they can and have subscribed where that is needed. */
  async followsSince(realm: string | undefined): Promise<number | undefined> {
    if (realm === undefined || (isOnDemand(realm) && !this.subscribed.has(mainPart(realm)))) return undefined;
    const { role, since } = await this.lookups.standing(realm);
    return role === undefined ? undefined : since;
  }

  /**
   * What the user gets for a change: the change, an eviction, or nothing. An eviction is a change with
   * no content that has a `leftRealm`, so that it takes its place in a page and a group.
   */
  async show({ change, isLatest }: Logged, latestOnly: boolean): Promise<Change | undefined> {
    const readableRealm = async (): Promise<string | undefined> => {
      const realm = isLatest ? change.realm : await this.lookups.currentRealm(change);
      return realm !== undefined && (await this.lookups.standing(realm)).role ? realm : undefined;
    };
    const since = isLatest || !latestOnly ? await this.followsSince(change.realm) : undefined;
    if (since !== undefined) {
      if (change.version >= since && (await readableRealm()) !== undefined) {
        // The change that gave access may have removed fields, whose names are history.
        return change.version === since ? asState(change) : this.asEvent(change);
      }
      if (isLatest && change.payload !== undefined) return asState(change);
    }
    if (change.version < ((await this.followsSince(change.leftRealm)) ?? Infinity)) return undefined;
    const { table, key, version, project, group, committedAt, leftRealm } = change;
    return {
      table,
      key,
      version,
      project,
      group,
      committedAt,
      leftRealm,
      realm: await readableRealm(),
      stamp: NO_STAMP,
    };
  }

  /**
   * A change that happened while the user could read its realm. The writes that it replaced may be
   * older, or from another realm, so the user hears only of their own.
   */
  private asEvent(change: Change): Change {
    const own = (JSON.parse(change.replaced ?? "[]") as ReplacedWrite[]).filter(({ userId }) => userId === this.user);
    return forUsers({ ...change, replaced: own.length > 0 ? JSON.stringify(own) : undefined });
  }
}

export const NO_STAMP = { deviceId: "", opId: "", hlc: "", clock: 0 };

/** A record as it is now, with nothing about the states before. */
export function asState(change: Change): Change {
  return forUsers({ ...change, changedFields: undefined, replaced: undefined });
}

/** Removes what only server code may know of a change. */
function forUsers({ leftRealm, realm, changedFields, ...rest }: Change): Change {
  // A move may remove fields, whose names belong to the old realm.
  const hidesFields = leftRealm !== undefined && changedFields !== "[]";
  const shown = {
    realm: realm === WORKSPACE ? undefined : realm,
    changedFields: hidesFields ? undefined : changedFields,
  };
  return { ...rest, ...shown };
}
