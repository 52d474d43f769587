// Decides which of two tabs gives way when they run different versions of the application.
//
// The leader's schema and options hold for all tabs, so tabs that differ in them must not share a replica. Each tab
// puts its rank in the name of its lock, where the others can read it. Every version must understand this form.

import type { Settings } from "../options.js";

export interface Rank {
  workspace: string;
  user?: string;
  /** The application's version, followed by the numbers of the package's. */
  version: number[];
  /** Equal for tabs that would open the replica in the same way. */
  fingerprint: string;
  openedAt: number;
}

export function rankOf({ engine, version }: Settings): Rank {
  // Headers may differ from tab to tab, as tokens against request forgery do.
  const options = Object.entries({ ...engine, api: engine.api && { ...engine.api, headers: undefined } });
  const given = options.filter(([, value]) => value !== undefined).sort(([a], [b]) => (a < b ? -1 : 1));
  return {
    workspace: engine.workspace,
    user: engine.user,
    version: [version, ...PACKAGE_VERSION.split(".", 3).map((part) => parseInt(part))],
    fingerprint: hash(JSON.stringify([PACKAGE_VERSION, given])),
    openedAt: Date.now(),
  };
}

/** Whether the tab of rank `other` has to close the replica for the one of rank `rank`. */
export function outranks(rank: Rank, other: Rank): boolean {
  // One of these two is mistaken and will be refused, which is no reason to close the other.
  if (rank.workspace !== other.workspace || (rank.user && other.user && rank.user !== other.user)) return false;
  const difference = rank.version.map((part, at) => part - (other.version[at] ?? 0)).find((part) => part !== 0);
  if (difference !== undefined) return difference > 0;
  if (rank.fingerprint === other.fingerprint) return false;
  // The page that was loaded later has the newer code.
  return rank.openedAt === other.openedAt ? rank.fingerprint > other.fingerprint : rank.openedAt > other.openedAt;
}

/** 64-bit FNV-1a. */
function hash(text: string): string {
  let state = 0xcbf29ce484222325n;
  for (const byte of new TextEncoder().encode(text))
    state = BigInt.asUintN(64, (state ^ BigInt(byte)) * 0x100000001b3n);
  return state.toString(36);
}
