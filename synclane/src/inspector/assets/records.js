// The records as the application sees them: confirmed, with the outbox laid over.

import { follow } from "./api.js";
import { showWhole } from "./dialogs.js";
import { button, byId, element, setText, showList } from "./dom.js";
import { counted, json, number } from "./format.js";
import { Pager } from "./pager.js";

const table = /** @type {HTMLSelectElement} */ (byId("records-table"));
const from = /** @type {HTMLInputElement} */ (byId("records-from"));
const pager = new Pager("records", row);

/** @type {import("./api.js").Table[]} */
let tables = [];

/** @param {AbortSignal} signal Aborts when the view is left. */
export function openRecords(signal) {
  const switchTable = () => {
    from.value = "";
    start();
  };
  table.addEventListener("change", switchTable, { signal });
  from.addEventListener("input", start, { signal });
  signal.addEventListener("abort", () => pager.stop());
  if (table.value) start();
  void follow("tables", {}, signal, showTables);
}

/** @param {import("./api.js").Table[]} latest */
function showTables(latest) {
  const chosen = table.value;
  tables = latest;
  const names = tables.map(({ name }) => name);
  showList(table, names, (name) => element("option", {}, name));
  if (!chosen) table.value = (tables.find(({ records }) => records) ?? tables[0])?.name ?? "";
  if (!chosen || table.value !== chosen) start();
  showCount();
}

function start() {
  showCount();
  if (table.value) pager.start({ table: table.value }, from.value, "This table has no records.");
  else pager.showNothing("This replica has no records.");
}

function showCount() {
  const count = tables.find(({ name }) => name === table.value)?.records;
  setText(byId("records-count"), typeof count === "number" ? counted(count, "record") : "");
}

/** @param {import("./api.js").Row} record */
function row({ key, preview, bytes, realm, role }) {
  const whole = button(key, { class: "link key" }, () =>
    showWhole(`${table.value}/${key}`, "record", { table: table.value, key }),
  );
  return element(
    "tr",
    {},
    element("th", { scope: "row" }, whole),
    element("td", {}, json(preview, "line")),
    element(
      "td",
      { class: "realm" },
      realm ?? "–",
      realm && role ? element("span", { class: "muted" }, ` (${role})`) : null,
    ),
    element("td", { class: "number muted" }, number(bytes)),
  );
}
