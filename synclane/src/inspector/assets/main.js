// Follows the overview, and the one view that the address names.

import { follow } from "./api.js";
import { openConflicts } from "./conflicts.js";
import { byId } from "./dom.js";
import { openMissing } from "./missing.js";
import { openOutbox } from "./outbox.js";
import { showOverview } from "./overview.js";
import { openRecords } from "./records.js";

const VIEWS = new Map([
  ["outbox", openOutbox],
  ["conflicts", openConflicts],
  ["missing", openMissing],
  ["records", openRecords],
]);

let current = new AbortController();

function route() {
  const asked = location.hash.slice(1);
  const chosen = VIEWS.has(asked) ? asked : "outbox";
  current.abort();
  current = new AbortController();
  for (const [name, open] of VIEWS) {
    byId(`${name}-view`).hidden = name !== chosen;
    document.querySelector(`nav a[href="#${name}"]`)?.setAttribute("aria-current", name === chosen ? "page" : "false");
    if (name === chosen) open(current.signal);
  }
}

addEventListener("hashchange", route);
route();
void follow("overview", {}, new AbortController().signal, showOverview);
