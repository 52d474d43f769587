// What interrupts the page: the whole of a value, a question, and how a decision went.

import { call, decide, messageOf } from "./api.js";
import { button, byId, element } from "./dom.js";
import { json } from "./format.js";

const dialog = /** @type {HTMLDialogElement} */ (byId("dialog"));
let fading = 0;

/**
 * @param {string} title
 * @param {Node} body
 * @param {HTMLButtonElement[]} buttons
 */
function open(title, body, buttons) {
  dialog.replaceChildren(element("h2", { id: "dialog-title" }, title), body, element("footer", {}, ...buttons));
  dialog.showModal();
}

/**
 * @param {string} text
 * @param {"good" | "bad"} tone
 */
function say(text, tone) {
  const outcome = byId("outcome");
  outcome.replaceChildren(element("span", { class: tone }, text));
  clearTimeout(fading);
  fading = setTimeout(() => outcome.replaceChildren(), tone === "good" ? 4000 : 15_000);
}

/**
 * Shows the whole JSON that a call answers.
 * @param {string} title
 * @param {string} name
 * @param {import("./api.js").Query} query
 */
export async function showWhole(title, name, query) {
  try {
    const body = element("div", { class: "whole", tabindex: "0" }, json(await call(name, query), "block"));
    open(title, body, [button("Close", {}, () => dialog.close())]);
  } catch (error) {
    say(`Cannot show it: ${messageOf(error)}`, "bad");
  }
}

/**
 * @param {import("./api.js").Decision} decision
 * @param {string} done What to say when it has worked.
 */
export async function act(decision, done) {
  try {
    await decide(decision);
    say(done, "good");
  } catch (error) {
    say(`That did not work: ${messageOf(error)}`, "bad");
  }
}

/**
 * Asks before it acts. The lists move while they are looked at, so a click can land on another row than was meant.
 * @param {{title: string, text: string, verb: string}} question
 * @param {import("./api.js").Decision} decision
 * @param {string} done
 */
export function confirmThenAct({ title, text, verb }, decision, done) {
  open(title, element("p", {}, text), [
    button("Cancel", {}, () => dialog.close()),
    button(verb, { class: "primary" }, () => {
      dialog.close();
      return act(decision, done);
    }),
  ]);
}
