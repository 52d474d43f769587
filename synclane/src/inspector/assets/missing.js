// The records that the server has lost and the replica has kept.

import { confirmThenAct, showWhole } from "./dialogs.js";
import { button, byId, element } from "./dom.js";
import { json, time } from "./format.js";
import { Pager } from "./pager.js";

const PUT_BACK = "The next sync writes this device's copy to the server, and then the edits that wait for it.";
const FORGET = "This device's copy may be the last one. It is dropped for good, and edits that wait for it fail.";

const pager = new Pager("missing", row);

byId("missing-all").append(
  button("Put all back", {}, () =>
    confirmThenAct(
      { title: "Put all missing records back?", text: PUT_BACK, verb: "Put back" },
      { action: "put_back_all" },
      "All missing records are put back.",
    ),
  ),
  button("Forget all", {}, () =>
    confirmThenAct(
      { title: "Forget all missing records?", text: FORGET, verb: "Forget" },
      { action: "forget_all" },
      "All missing records are forgotten.",
    ),
  ),
);

/** @param {AbortSignal} signal Aborts when the view is left. */
export function openMissing(signal) {
  signal.addEventListener("abort", () => pager.stop());
  pager.start({}, "", "The server has lost no record that this device had.");
}

/** @param {import("./api.js").Missing} missing */
function row({ position, table, key, kept, theirs, foundAt }) {
  const record = `${table}/${key}`;
  const whole = button(record, { class: "link key" }, () =>
    showWhole(record, "missing-record", { position: String(position), table, key }),
  );
  /** @type {(action: "put_back" | "forget", verb: string, text: string, done: string) => HTMLButtonElement} */
  const choice = (action, verb, text, done) =>
    button(verb, { "aria-label": `${verb} ${record}` }, () =>
      confirmThenAct({ title: `${verb} ${record}?`, text, verb }, { action, table, key }, `${record} is ${done}.`),
    );
  const choices = [
    choice("put_back", "Put back", PUT_BACK, "put back"),
    choice("forget", "Forget", FORGET, "forgotten"),
  ];
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, whole),
    element("td", {}, json(kept, "line")),
    element("td", {}, theirs === null ? element("em", { class: "muted" }, "no record") : json(theirs, "line")),
    element("td", { class: "muted" }, time(foundAt)),
    element("td", {}, element("div", { class: "actions" }, ...choices)),
  );
}
