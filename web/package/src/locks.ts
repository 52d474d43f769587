// Web Locks. The browser releases a lock when its holder dies, so waiting for one also tells of a death.

import { ignore } from "./async.js";

/** Resolves once the lock is held, and holds it until `signal` aborts. Rejects if that happens first. */
export function holdLock(name: string, signal?: AbortSignal): Promise<void> {
  return new Promise((granted, failed) => {
    const hold = () =>
      new Promise<unknown>((release) => {
        signal?.throwIfAborted();
        signal?.addEventListener("abort", release);
        granted();
      });
    navigator.locks.request(name, { signal }, hold).catch(failed);
  });
}

/** Resolves once whoever holds the lock has let it go. Rejects if `signal` aborts first. */
export async function released(name: string, signal?: AbortSignal): Promise<void> {
  await navigator.locks.request(name, { mode: "shared", signal }, ignore);
}

/** The names of the locks that start with `prefix` and are held by `holdLock`. */
export async function heldLocks(prefix: string): Promise<string[]> {
  const { held = [] } = await navigator.locks.query();
  return held.flatMap(({ name, mode }) => (name?.startsWith(prefix) && mode === "exclusive" ? [name] : []));
}
