// Draws the to-do list, and turns clicks into writes.

import { SyncedTable } from "./sync.js";

/** @typedef {{title: string, done: boolean}} Todo */

const form = /** @type {HTMLFormElement} */ (document.querySelector("form"));
const list = /** @type {HTMLElement} */ (document.querySelector("ul"));
const status = /** @type {HTMLElement} */ (document.querySelector("[role=status]"));

/** @type {SyncedTable<Todo>} */
const todos = new SyncedTable("web", "todos", draw);
draw();

form.addEventListener("submit", (event) => {
  event.preventDefault();
  todos.write(todos.sortKey(), { title: String(new FormData(form).get("todo")), done: false });
  form.reset();
});

function draw() {
  list.replaceChildren(...todos.list().map(([key, todo]) => item(key, todo)));
  const state = `${todos.isLive ? "Live" : "Offline"}, ${todos.outbox().length} waiting`;
  status.textContent = todos.refusal ? `${state}. A write was refused: ${todos.refusal}` : state;
}

/**
 * @param {string} key
 * @param {Todo} todo
 */
function item(key, todo) {
  const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: todo.done });
  box.addEventListener("change", () => todos.write(key, { ...todo, done: box.checked }));
  const label = document.createElement("label");
  label.append(box, " ", todo.title);

  const remove = Object.assign(document.createElement("button"), { textContent: "Delete" });
  remove.addEventListener("click", () => todos.write(key, undefined));

  const row = document.createElement("li");
  row.append(label, remove);
  return row;
}
