// A live list that is read a page at a time.

import { follow } from "./api.js";
import { button, byId, element, setText, showList } from "./dom.js";

/** @template T */
export class Pager {
  #name;
  #build;
  /** @type {import("./api.js").Query} */
  #query = {};
  /** Where each page up to the current one starts; "" for the very first item. */
  #starts = [""];
  /** @type {string?} */
  #next = null;
  #whenEmpty = "";
  #following = new AbortController();

  #empty = element("p", { class: "empty", hidden: "" });
  #label = element("span", { class: "muted" });
  #back = button("Previous", {}, () => this.#starts.length > 1 && this.#turn(this.#starts.slice(0, -1)));
  #forward = button("Next", {}, () => this.#next !== null && this.#turn([...this.#starts, this.#next]));
  #controls = element("footer", { hidden: "" }, this.#label, this.#back, this.#forward);

  /**
   * @param {string} name Of the call, and of the elements `NAME-view` and `NAME-items`.
   * @param {(item: T) => Element} build
   */
  constructor(name, build) {
    this.#name = name;
    this.#build = build;
    byId(`${name}-view`).append(this.#empty, this.#controls);
  }

  /**
   * Follows the first page of a list.
   * @param {import("./api.js").Query} query
   * @param {string} from
   * @param {string} whenEmpty
   */
  start(query, from, whenEmpty) {
    this.#query = query;
    this.#whenEmpty = whenEmpty;
    this.#turn([from]);
  }

  /** @param {string} text Why there is no list to follow. */
  showNothing(text) {
    this.stop();
    this.#starts = [""];
    this.#whenEmpty = text;
    this.#show({ items: [], next: null });
  }

  stop() {
    this.#following.abort();
  }

  /** @param {string[]} starts */
  #turn(starts) {
    this.stop();
    this.#following = new AbortController();
    this.#starts = starts;
    this.#next = null;
    const from = starts.at(-1);
    void follow(this.#name, from ? { ...this.#query, from } : this.#query, this.#following.signal, this.#show);
  }

  /** @param {{items: T[], next: string?}} page */
  #show = ({ items, next }) => {
    const isFirst = this.#starts.length === 1;
    if (items.length === 0 && !isFirst) return this.#turn(this.#starts.slice(0, -1));
    this.#next = next;
    showList(byId(`${this.#name}-items`), items, this.#build);
    setText(this.#empty, this.#starts[0] ? "There is nothing from here on." : this.#whenEmpty);
    this.#empty.hidden = items.length > 0;
    setText(this.#label, `Page ${this.#starts.length}`);
    // A button that is really disabled would drop the keyboard's focus.
    this.#back.setAttribute("aria-disabled", String(isFirst));
    this.#forward.setAttribute("aria-disabled", String(next === null));
    this.#controls.hidden = isFirst && next === null;
  };
}
