// Calls the inspector's server. The types are those of `views.rs`.

import { byId, setText } from "./dom.js";

/** @typedef {{kind: string, message: string}} Problem */
/** @typedef {{startedAt: number, endedAt: number, pushed: number, pulled: number, problem?: Problem}} Run */
/** @typedef {{reason: string, changes: number, cursor: number, head: number}} Scan */
/**
 * @typedef {{connection: string, problem?: Problem, pending: number, failed: number, conflicts: number,
 *   missing: number, outboxFull: boolean, cursor: number, head?: number, scan?: Scan, syncedAt?: number}} Status
 */
/** @typedef {{table: string, key: string, until?: number?, loaded: boolean}} Subscription */
/**
 * @typedef {{workspace: string, device: string, file: string, lag: number, status: Status, runs: Run[],
 *   subscriptions: Subscription[], subscribed: number}} Overview
 */
/**
 * @typedef {{id: number, state: string, operation: string, target: string, preview: string?, unset: string[],
 *   inTransaction: boolean, blocked: boolean, attempts: number, retryAt: number?, reason: string?, errorCode: string?,
 *   lostFields: string[], createdAt: number, canRetry: boolean, canDiscard: boolean}} Entry
 */
/** @typedef {{name: string, base: string?, mine: string?, theirs: string?, contested: boolean}} Field */
/**
 * @typedef {{table: string, key: string, entries: number[], deletedHere: boolean, deletedThere: boolean,
 *   fields: Field[]}} Conflict
 */
/** @typedef {{position: number, table: string, key: string, kept: string, theirs: string?, foundAt: number}} Missing */
/** @typedef {{name: string, records: number?}} Table */
/** @typedef {{key: string, preview: string, bytes: number, realm: string?, role: string?}} Row */
/**
 * @typedef {{action: "retry" | "discard", id: number}
 *   | {action: "keep_mine" | "keep_theirs" | "put_back" | "forget", table: string, key: string}
 *   | {action: "put_back_all" | "forget_all"}} Decision
 */
/** @typedef {Record<string, string>} Query */

/** The shortest time between two polls, in milliseconds. */
const PAUSE = 400;

/** Fires `change` when every view should poll at once. */
const refreshes = new EventTarget();
document.addEventListener("visibilitychange", refresh);

/** @type {Map<AbortSignal, string>} The last error of each view whose polling fails. */
const errors = new Map();

function refresh() {
  refreshes.dispatchEvent(new Event("change"));
}

/**
 * The text of an answer. It throws the server's own words for a refusal.
 * @param {string} name
 * @param {Query} [query]
 * @param {RequestInit} [options]
 */
export async function call(name, query = {}, options = {}) {
  const url = new URL(`../api/${name}?${new URLSearchParams(query)}`, import.meta.url);
  const response = await fetch(url, options).catch(() => {
    throw new Error("the inspector does not answer");
  });
  const text = await response.text();
  if (!response.ok) throw new Error(text || `the inspector answered ${response.status}`);
  return text;
}

/** @param {Decision} decision */
export async function decide(decision) {
  const headers = { "content-type": "application/json" };
  await call("decide", {}, { method: "POST", headers, body: JSON.stringify(decision) }).finally(refresh);
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * Shows an answer now, and again whenever it has changed, until `signal` aborts.
 *
 * It polls, and holds no stream open: streams would use up the few connections that a browser allows
 * per host, and keep an application that mounts the inspector from shutting down.
 * @template T
 * @param {string} name
 * @param {Query} query
 * @param {AbortSignal} signal
 * @param {(value: T) => void} show
 */
export async function follow(name, query, signal, show) {
  let shown;
  while (!signal.aborted) {
    const started = performance.now();
    try {
      const text = await call(name, query, { signal });
      if (text !== shown) show(JSON.parse(text));
      shown = text;
      report(signal, null);
    } catch (error) {
      if (!signal.aborted) report(signal, messageOf(error));
    }
    // Waiting four times as long as the call took keeps a costly view to a fifth of a core.
    await rest(Math.min(Math.max(PAUSE, 4 * (performance.now() - started)), 10_000), signal);
  }
  report(signal, null);
}

/**
 * Waits for a refresh, or for `time` if the page can be seen.
 * @param {number} time
 * @param {AbortSignal} signal
 */
async function rest(time, signal) {
  if (signal.aborted) return;
  const over = new AbortController();
  await new Promise((wake) => {
    refreshes.addEventListener("change", wake, { signal: over.signal });
    signal.addEventListener("abort", wake, { signal: over.signal });
    if (!document.hidden) setTimeout(wake, time);
  });
  over.abort();
}

/**
 * @param {AbortSignal} follower
 * @param {string?} trouble
 */
function report(follower, trouble) {
  if (trouble === null) errors.delete(follower);
  else errors.set(follower, trouble);
  const [first] = errors.values();
  byId("trouble").hidden = first === undefined;
  setText(byId("trouble"), first === undefined ? "" : `This page is out of date: ${first}. It keeps trying.`);
}
