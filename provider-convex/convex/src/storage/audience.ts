// Tells a gateway who may read the changes of a page, so that it can serve many users from one read.

import { type Access, EVERY_MEMBER, noAccess } from "../model/access.js";
import { MIB } from "../model/limits.js";
import { isShared, mainPart } from "../model/realm.js";
import { escapedLength } from "../model/text.js";
import type { Change } from "../model/types.js";
import type { Reads } from "./log.js";

/** The most JSON that the entries of one page may take. */
const MAX_BYTES = MIB;

/**
 * The entries of every realm that a change is in or has left, as JSON values. A realm whose entries do not
 * fit gets one that gives no role and has changed at the head, so each reader pulls the page for themselves.
 */
export async function audienceOf(reads: Reads, changes: Change[], head: number): Promise<object[]> {
  const touched = changes.flatMap(({ realm, leftRealm }) => [realm ?? [], leftRealm ?? []].flat());
  let room = MAX_BYTES;
  const isFull = (): boolean => room < 0 || reads.mustStop();
  const entriesOf = async (realm: string): Promise<Access[] | undefined> => {
    const entries: Access[] = [];
    const stored = reads.ctx.db
      .query("synclaneAccess")
      .withIndex("by_realm", (q) => q.eq("workspace", reads.workspace).eq("realm", realm));
    for await (const entry of reads.range(stored)) {
      room -= 128 + escapedLength(entry.user);
      if (isFull()) return undefined;
      entries.push(entry);
    }
    return entries;
  };

  const audience: Access[][] = [];
  for (const realm of new Set(touched.filter(isShared).map(mainPart))) {
    const entries = isFull() ? undefined : await entriesOf(realm);
    audience.push(entries ?? [{ ...noAccess({ realm, user: EVERY_MEMBER }), version: head }]);
  }
  return audience.flat().map(({ realm, user, grants, since, version }) => {
    return { realm, userId: user === EVERY_MEMBER ? undefined : user, grants, since, version };
  });
}
