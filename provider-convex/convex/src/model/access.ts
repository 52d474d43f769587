// Who has a role in which realm, and as whom a request is judged.

import { SyncError } from "./errors.js";
import { type Role, ROLES } from "./types.js";

/** Stands for every member of the workspace in place of a user id, which is never empty. */
export const EVERY_MEMBER = "";

export interface Grantee {
  realm: string;
  user: string;
}

/** An entry of the index of grants: what the grants of one realm give to one user, or to every member. */
export interface Access extends Grantee {
  /** How many grants give each of the `ROLES`. */
  grants: number[];
  /** The version since which there has been a role without a break, or has been none. */
  since: number;
  /** The version at which the role last changed. */
  version: number;
}

/** A user's role in a realm, by their own grants and those of every member. */
export interface Standing {
  role?: Role;
  since: number;
}

/** By what right a request is made, as `Authority` in `synclane-core` documents it. */
export type Authority = "server" | "anonymous" | "copy" | { member: Role };

/** Whom a request is made for. */
export interface Requester {
  user?: string;
  authority: Authority;
}

/** A user, with their role in the workspace. */
export interface Member {
  user: string;
  role: Role;
}

/** As whom a request is judged under access rules. Undefined for server code. */
export function memberOf({ user, authority }: Requester): Member | undefined {
  if (authority === "copy") return undefined;
  if (authority === "server") return user === undefined ? undefined : { user, role: "editor" };
  if (authority !== "anonymous" && user !== undefined) return { user, role: authority.member };
  throw new SyncError("forbidden", "the data has access rules, so it is served only to users who are signed in");
}

/** A key for maps of entries. */
export function granteeId({ realm, user }: Grantee): string {
  return `${realm}\0${user}`;
}

export function noAccess({ realm, user }: Grantee): Access {
  return { realm, user, grants: ROLES.map(() => 0), since: 0, version: 0 };
}

/** Orders roles, with none as the lowest. */
export function rank(role: Role | undefined): number {
  return role === undefined ? -1 : ROLES.indexOf(role);
}

export function highestRole({ grants }: Pick<Access, "grants">): Role | undefined {
  return ROLES.filter((_, at) => (grants[at] ?? 0) > 0).pop();
}

/** Combines a user's own entry with that for every member. */
export function standingOf(entries: Access[]): Standing {
  const held = entries.filter((entry) => highestRole(entry) !== undefined);
  if (held.length === 0) return { since: Math.max(0, ...entries.map(({ since }) => since)) };
  const role = ROLES[Math.max(...held.map((entry) => rank(highestRole(entry))))];
  return { role, since: Math.min(...held.map(({ since }) => since)) };
}
