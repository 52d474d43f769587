// Hosts a replica that is stored in OPFS and shared by tabs. The tab is a member while its page runs, and leaves when
// the page is frozen, because a frozen worker would keep the files and answer nobody.

import { isKind, messageOf, SynclaneError, toError } from "../errors.js";
import type { Settings } from "../options.js";
import type { Client } from "../page/client.js";
import { followPage } from "./lifecycle.js";
import { Membership } from "./membership.js";
import { rankOf } from "./rank.js";
import { WorkerReserve } from "./reserve.js";

/** A tab whose engine crashes this often within the window gives up, since the next start would crash too. */
const MAX_CRASHES = 4;
const CRASH_WINDOW_MS = 60_000;

export async function storageRoot(): Promise<FileSystemDirectoryHandle> {
  try {
    if (!isSecureContext) throw new Error("the page is not served over https or from localhost");
    if (!navigator.locks || !navigator.storage?.getDirectory) throw new Error("it lacks OPFS or Web Locks");
    return await navigator.storage.getDirectory();
  } catch (cause) {
    const hint = 'to run in memory there, open the replica with storage: "opfs-or-memory"';
    const message = `the browser offers no file storage (OPFS) here, as in some private windows: ${messageOf(cause)}`;
    throw new SynclaneError("no_storage", `${message}; ${hint}`, { cause });
  }
}

/** Runs until `signal` aborts. */
export async function hostShared(client: Client, settings: Settings, signal: AbortSignal): Promise<void> {
  const { link } = client;
  const rank = rankOf(settings);
  const workers = new WorkerReserve();
  let membership: Membership | undefined;
  let crashes: number[] = [];

  function resume(): void {
    if (membership || signal.aborted) return;
    membership = new Membership(client, settings, rank, workers);
    membership.run().catch((error) => {
      suspend();
      crashes = [...crashes.filter((at) => at > performance.now() - CRASH_WINDOW_MS), performance.now()];
      if (isKind(error, "panic") && link.hasOpened && crashes.length < MAX_CRASHES) resume();
      else link.end(toError(error));
    });
  }

  function suspend(): void {
    membership?.leave();
    membership = undefined;
  }

  try {
    await Promise.race([Promise.all([storageRoot(), workers.loaded()]), link.ended]);
    followPage({ suspend, resume }, signal);
    resume();
    await link.ended;
  } finally {
    suspend();
    workers.dispose();
  }
}
