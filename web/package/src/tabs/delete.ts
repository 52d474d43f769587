// Removes a replica from the browser.

import { ignore, sleep } from "../async.js";
import { messageOf, SynclaneError } from "../errors.js";
import { holdLock } from "../locks.js";
import { namesOf, ROOT_DIRECTORY } from "../names.js";
import { LEADER_TIMEOUT_MS } from "../options.js";
import type { Notice, Port } from "../protocol.js";
import { storageRoot } from "./shared.js";

const RETRY_MS = 50;

export async function deleteFromBrowser(name: string): Promise<void> {
  const names = namesOf(name);
  // Where there is no storage, only replicas in memory have to be closed.
  const root = await storageRoot().catch(ignore);
  const done = new AbortController();
  const timer = setTimeout(() => done.abort(), LEADER_TIMEOUT_MS);
  const notices: Port<Notice, Notice> = new BroadcastChannel(names.notices);
  const announce = () => notices.postMessage({ type: "delete" });
  let repeat: ReturnType<typeof setInterval> | undefined;
  try {
    announce();
    if (!root) return;
    // The notice is repeated for a tab that was just opening the replica, and got ahead in the queue for the lock.
    repeat = setInterval(announce, 10 * RETRY_MS);
    await holdLock(names.leaderLock, done.signal);
    clearInterval(repeat);
    await holdLock(names.workerLock, done.signal);
    while (!(await removed(root, names.directory))) {
      await sleep(RETRY_MS);
      done.signal.throwIfAborted();
    }
  } catch (cause) {
    if (done.signal.aborted) throw new SynclaneError("busy", "a tab that does not respond has the replica open");
    throw new SynclaneError("storage", `the replica could not be deleted: ${messageOf(cause)}`, { cause });
  } finally {
    clearTimeout(timer);
    clearInterval(repeat);
    notices.close();
    done.abort();
  }
}

/** False while the browser has yet to close the files of the last worker. */
async function removed(root: FileSystemDirectoryHandle, directory: string): Promise<boolean> {
  try {
    await (await root.getDirectoryHandle(ROOT_DIRECTORY)).removeEntry(directory, { recursive: true });
  } catch (error) {
    const { name } = error as DOMException;
    if (name === "NoModificationAllowedError" || name === "InvalidModificationError") return false;
    if (name !== "NotFoundError") throw error;
  }
  return true;
}
