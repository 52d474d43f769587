// A live query as a plain subscribable, which any UI library can use.

import { notify } from "../async.js";
import { type SynclaneError, toError } from "../errors.js";
import type { Receiver } from "./link.js";

/** Where a live query stands. */
export type LiveResult<T> =
  /** The replica has not answered yet. */
  | { readonly state: "loading"; readonly data?: undefined; readonly error?: undefined }
  /** This is what the device has, but its first sync is not done. An empty result does not mean that there is nothing. */
  | { readonly state: "partial"; readonly data: T; readonly error?: undefined }
  /** This is the result. */
  | { readonly state: "ready"; readonly data: T; readonly error?: undefined }
  /** The query failed, or the replica is closed. A query that can run again does so by itself. */
  | { readonly state: "error"; readonly data?: undefined; readonly error: SynclaneError };

/**
 * A result that follows the replica, whether it is changed in this tab, in another or on another device. The query
 * runs while it has a subscriber. Results share the rows that did not change, so do not modify them.
 *
 * `for await` gives the data of each result, skips those that a slow loop has missed, and throws an error.
 */
export interface Live<T> extends AsyncIterable<T> {
  /** Calls `listener` at once, and again with each new result. Returns the function that unsubscribes. */
  readonly subscribe: (listener: (result: LiveResult<T>) => void) => () => void;
  /** The current result. It is the same object until there is a new one, and `loading` while nobody subscribes. */
  readonly getSnapshot: () => LiveResult<T>;
}

const LOADING = { state: "loading" } as const;

export function live<T>(start: (receiver: Receiver) => () => void, decode: (json: string) => T): Live<T> {
  const listeners = new Set<(result: LiveResult<T>) => void>();
  let current: LiveResult<T> = LOADING;
  let last: { json: string; data: T } | undefined;
  let stop: (() => void) | undefined;

  function publish(result: LiveResult<T>): void {
    if (result.state === current.state && result.data === current.data && result.error === current.error) return;
    current = result;
    for (const listener of [...listeners]) {
      if (listeners.has(listener) && current === result) notify(listener, result);
    }
  }

  const receiver: Receiver = {
    result(json, isPartial) {
      try {
        if (last?.json !== json) last = { json, data: decode(json) };
      } catch (error) {
        return receiver.error(toError(error));
      }
      publish({ state: isPartial ? "partial" : "ready", data: last.data });
    },
    error: (error) => publish({ state: "error", error }),
  };

  function subscribe(listener: (result: LiveResult<T>) => void): () => void {
    try {
      stop ??= start(receiver);
    } catch (error) {
      receiver.error(toError(error));
    }
    // The wrapper lets one function subscribe twice.
    const own = (result: LiveResult<T>) => listener(result);
    listeners.add(own);
    notify(own, current);
    return () => {
      listeners.delete(own);
      // React unsubscribes and subscribes again in one go, which should not run the query again.
      queueMicrotask(() => {
        if (listeners.size > 0) return;
        stop?.();
        stop = undefined;
        current = LOADING;
      });
    };
  }

  async function* iterate(): AsyncGenerator<T> {
    let wake: (() => void) | undefined;
    const unsubscribe = subscribe(() => wake?.());
    try {
      for (let seen: LiveResult<T> = LOADING; ;) {
        if (seen === current) await new Promise<void>((resolve) => (wake = resolve));
        seen = current;
        if (seen.state === "error") throw seen.error;
        if (seen.state !== "loading") yield seen.data;
      }
    } finally {
      unsubscribe();
    }
  }

  return { subscribe, getSnapshot: () => current, [Symbol.asyncIterator]: iterate };
}
