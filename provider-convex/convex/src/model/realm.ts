// The ids of realms, spelled as `RealmId` in `synclane-core` documents them.

import type { Role } from "./types.js";

/** For the records that every member reads. */
export const WORKSPACE = "*";
/** For the records whose realm cannot be found, which no user reads. */
export const NOWHERE = "!";

export function realmOfUser(user: string): string {
  return `@${user}`;
}

/** The realm that an operation starts at `version`. The hash is FNV-1a. */
export function realmStartedBy(version: number, opId: string): string {
  let hash = 0x811c9dc5;
  for (const byte of new TextEncoder().encode(opId)) hash = Math.imul(hash ^ byte, 0x01000193);
  return `${version}-${(hash >>> 0).toString(16).padStart(8, "0")}`;
}

/** The realm whose first record a reindex finds at `version`. It counts as started at zero. */
export function realmFoundAt(version: number, opId: string): string {
  return `0-${realmStartedBy(version, opId)}`;
}

/** Whether grants decide who reads the realm. */
export function isShared(realm: string): boolean {
  return /^[+\d]/.test(realm);
}

export function isOnDemand(realm: string): boolean {
  return realm.startsWith("+");
}

export function onDemandPart(realm: string): string {
  return isOnDemand(realm) || !isShared(realm) ? realm : `+${realm}`;
}

export function mainPart(realm: string): string {
  return isOnDemand(realm) ? realm.slice(1) : realm;
}

/** The version at which a shared realm was started. */
export function firstVersion(realm: string): number | undefined {
  const digits = /^\+?(\d+)-/.exec(realm)?.[1];
  return digits === undefined ? undefined : Number(digits);
}

/** The role that `user` has with no grant: owner of their private realm, and `workspaceRole` in the workspace. */
export function impliedRole(realm: string, user: string, workspaceRole: Role): Role | undefined {
  if (realm === WORKSPACE) return workspaceRole;
  return realm === realmOfUser(user) ? "owner" : undefined;
}
