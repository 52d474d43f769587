// Builds elements. A string always becomes a text node, never markup.

/** @typedef {Node | string | null | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} [attributes]
 * @param {...Child} children
 */
export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  for (const child of children) if (child) made.append(child);
  return made;
}

/**
 * @param {string} text
 * @param {Record<string, string>} attributes
 * @param {() => unknown} act
 */
export function button(text, attributes, act) {
  const made = element("button", { type: "button", ...attributes }, text);
  made.addEventListener("click", act);
  return made;
}

/** @param {string} id */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * Leaves equal text alone, so that a screen reader does not say it again.
 * @param {HTMLElement} target
 * @param {string} text
 */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** @type {WeakMap<Element, string>} What each element of a list was made from. */
const sources = new WeakMap();

/**
 * Makes `parent` show `items`. The elements of unchanged items stay, and with them the focus and the selection.
 * @template T
 * @param {HTMLElement} parent
 * @param {T[]} items
 * @param {(item: T) => Element} build
 */
export function showList(parent, items, build) {
  const hadFocus = parent.contains(document.activeElement);
  const wanted = new Map(items.map((item) => [JSON.stringify(item), item]));
  for (const child of [...parent.children]) {
    if (!wanted.has(sources.get(child) ?? "")) child.remove();
  }
  const kept = new Map([...parent.children].map((child) => [sources.get(child), child]));
  let next = parent.firstElementChild;
  for (const [source, item] of wanted) {
    const child = kept.get(source) ?? build(item);
    sources.set(child, source);
    if (child === next) next = child.nextElementSibling;
    else parent.insertBefore(child, next);
  }
  if (hadFocus && !parent.contains(document.activeElement)) parent.closest("section")?.focus({ preventScroll: true });
}
