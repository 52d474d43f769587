// Conflicts, with both sides next to what they started from.

import { confirmThenAct } from "./dialogs.js";
import { button, element } from "./dom.js";
import { json } from "./format.js";
import { Pager } from "./pager.js";

/** @typedef {import("./api.js").Conflict} Conflict */

const pager = new Pager("conflicts", card);

/** @param {AbortSignal} signal Aborts when the view is left. */
export function openConflicts(signal) {
  signal.addEventListener("abort", () => pager.stop());
  pager.start({}, "", "No record is in conflict.");
}

/** @param {Conflict} conflict */
function card(conflict) {
  const { table, key, entries, deletedHere, deletedThere, fields } = conflict;
  const record = `${table}/${key}`;
  const side = (/** @type {string} */ name, isDeleted = false) =>
    element("th", { scope: "col" }, name, isDeleted && element("span", { class: "badge" }, "deleted"));
  const sides = [
    side("Before"),
    side("Mine, on this device", deletedHere),
    side("Theirs, on the server", deletedThere),
  ];
  const header = element(
    "header",
    {},
    element("h2", { class: "key" }, element("bdi", {}, record)),
    element("p", { class: "muted" }, `${entries.length > 1 ? "Entries" : "Entry"} #${entries.join(", #")}`),
    element("div", { class: "actions" }, ...choices(conflict)),
  );
  const comparison = element(
    "table",
    { "aria-label": `Changed fields of ${record}` },
    element("thead", {}, element("tr", {}, side("Field"), ...sides)),
    element("tbody", {}, ...fields.map(row)),
  );
  return element("article", { class: "conflict" }, header, element("div", { class: "scroll" }, comparison));
}

/** @param {import("./api.js").Field} field */
function row({ name, base, mine, theirs, contested }) {
  const cell = (/** @type {string?} */ value, side = "") =>
    element(
      "td",
      { class: value === base ? "" : side },
      value === null ? element("em", { class: "muted" }, "absent") : json(value, "block"),
    );
  const mark = contested && element("span", { class: "badge", "data-state": "conflict" }, "contested");
  const label = element("th", { scope: "row" }, element("bdi", { class: "key" }, name), mark);
  return element("tr", {}, label, cell(base), cell(mine, "mine"), cell(theirs, "theirs"));
}

/** @param {Conflict} conflict */
function choices({ table, key }) {
  const record = `${table}/${key}`;
  /** @type {(action: "keep_mine" | "keep_theirs", verb: string, text: string) => HTMLButtonElement} */
  const choice = (action, verb, text) =>
    button(verb, { "aria-label": `${verb} for ${record}` }, () =>
      confirmThenAct({ title: `${verb} for ${record}?`, text, verb }, { action, table, key }, `${record} is resolved.`),
    );
  return [
    choice("keep_mine", "Keep mine", "This device's writes are sent again, over the server's record."),
    choice("keep_theirs", "Keep theirs", "This device's writes are dropped. They stay readable in the history."),
  ];
}
