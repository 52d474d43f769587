// Makes sure that no call waits forever for a leader that neither answers nor dies.

import { SynclaneError } from "../errors.js";
import type { Link } from "../page/link.js";

// Time is counted in ticks and not by the clock, so the time for which this page was itself frozen does not count.
const TICKS = 20;

export function startWatchdog(link: Link, timeoutMs: number, signal: AbortSignal): void {
  let silentTicks = 0;
  const timer = setInterval(() => {
    silentTicks = link.isKeptWaiting() ? silentTicks + 1 : 0;
    // A leader that is only slow, as with a write that waits for the server, answers this.
    if (silentTicks > 0) link.ping();
    if (silentTicks === TICKS) {
      const hint = link.hasOpened
        ? "closing the application's other tabs may help, and a write that was waiting may still be stored"
        : "the package's files are slow to download, or a tab that does not respond has it open";
      link.stall(new SynclaneError("unavailable", `the replica has not answered for ${timeoutMs} ms; ${hint}`));
    }
  }, timeoutMs / TICKS);
  signal.addEventListener("abort", () => clearInterval(timer));
}
