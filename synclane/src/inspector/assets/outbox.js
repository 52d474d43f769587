// The outbox: what is on its way, what is stuck and why, and what has been settled.

import { act, confirmThenAct, showWhole } from "./dialogs.js";
import { button, byId, element } from "./dom.js";
import { json, number, time, words } from "./format.js";
import { Pager } from "./pager.js";

/** @typedef {import("./api.js").Entry} Entry */

/** @type {Record<string, string>} */
const WHEN_EMPTY = {
  open: "The outbox is empty. Every write has been settled.",
  undecided: "No entry waits for a decision.",
  lost: "No write has lost to another.",
  history: "No entry has been settled lately.",
};

const show = /** @type {HTMLSelectElement} */ (byId("outbox-show"));
const from = /** @type {HTMLInputElement} */ (byId("outbox-from"));
const pager = new Pager("outbox", row);

/** @param {AbortSignal} signal Aborts when the view is left. */
export function openOutbox(signal) {
  const start = () => {
    const first = /^-?\d{1,15}$/.test(from.value) ? from.value : "";
    pager.start({ show: show.value }, first, WHEN_EMPTY[show.value] ?? "");
  };
  show.addEventListener("change", start, { signal });
  from.addEventListener("input", start, { signal });
  signal.addEventListener("abort", () => pager.stop());
  start();
}

/** @param {Entry} entry */
function row(entry) {
  const { id, state, operation, target, preview, unset } = entry;
  const whole = button(`#${id}`, { class: "link", "aria-label": `Show entry #${id}` }, () =>
    showWhole(`Entry #${id}`, "entry", { id: String(id) }),
  );
  const write = [
    element("p", {}, element("span", { class: "muted" }, operation), " ", element("bdi", { class: "key" }, target)),
    preview !== null && json(preview, "line"),
    unset.length > 0 && element("p", { class: "muted" }, `Removes ${unset.join(", ")}`),
  ];
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, whole),
    element("td", {}, element("span", { class: "badge", "data-state": state }, words(state))),
    element("td", {}, ...write),
    element("td", {}, ...reasons(entry)),
    element("td", { class: "number" }, number(entry.attempts)),
    element("td", { class: "muted" }, time(entry.createdAt)),
    element("td", {}, element("div", { class: "actions" }, ...actions(entry))),
  );
}

/** @param {Entry} entry */
function reasons({ state, reason, errorCode, lostFields, blocked, retryAt }) {
  const notes = [
    errorCode !== "CONFLICT" && errorCode,
    lostFields.length > 0 && `${state === "conflict" ? "Contested" : "Lost"}: ${lostFields.join(", ")}`,
    blocked && "Waits for an earlier entry, or for a missing record",
    retryAt !== null && state === "pending" && `Next attempt ${time(retryAt)}`,
  ];
  return [element("p", {}, reason), ...notes.map((note) => note && element("p", { class: "muted" }, note))];
}

/** @param {Entry} entry */
function actions({ id, state, operation, target, inTransaction, canRetry, canDiscard }) {
  const rest = inTransaction ? ", with the rest of its transaction" : "";
  const question = {
    title: `Discard entry #${id}?`,
    text: `This gives up ${operation} ${target}${rest}. Entries that depend on it fail. It stays readable in the history.`,
    verb: "Discard",
  };
  const retry = () => act({ action: "retry", id }, `Entry #${id} is queued again.`);
  const discard = () => confirmThenAct(question, { action: "discard", id }, `Entry #${id} is discarded.`);
  return [
    canRetry && button("Retry", { "aria-label": `Retry entry #${id}` }, retry),
    state === "conflict" && !canRetry && element("a", { class: "button", href: "#conflicts" }, "Resolve"),
    canDiscard && button("Discard", { "aria-label": `Discard entry #${id}` }, discard),
  ];
}
