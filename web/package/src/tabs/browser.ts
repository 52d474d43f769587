// Hosts a replica in a browser, in the storage that its options ask for.

import { ignore } from "../async.js";
import { SynclaneError } from "../errors.js";
import type { Hosting } from "../page/open.js";
import { followNetwork } from "./lifecycle.js";
import { hostInMemory } from "./memory.js";
import { hostShared } from "./shared.js";
import { startWatchdog } from "./watchdog.js";

export const hostInBrowser: Hosting = async (client, settings) => {
  if (typeof Worker === "undefined" || typeof WebAssembly === "undefined") {
    throw new SynclaneError("unsupported", "a replica needs a browser with workers and WebAssembly, or Node.js");
  }
  const { link } = client;
  const open = new AbortController();
  startWatchdog(link, settings.leaderTimeoutMs, open.signal);
  followNetwork(() => void link.call("networkIsBack", "{}").catch(ignore), open.signal);
  try {
    await (settings.storage === "memory" ? hostInMemory(client, settings) : hostShared(client, settings, open.signal));
  } finally {
    open.abort();
  }
};
