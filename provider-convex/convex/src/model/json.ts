// Splits and joins JSON as text. `JSON.parse` would round large numbers and change how strings
// are escaped. Every function here expects text that is known to be valid JSON.

import { compareText, isUnicode } from "./text.js";

/** A member of an object. Both the name and the value are the original JSON text. */
export interface Field {
  name: string;
  value: string;
}

/** The top-level fields of an object, in order. If a name is repeated, the last value counts. */
export type Fields = Map<string, Field>;

export function fieldsOf(object = "{}"): Fields {
  const fields: Fields = new Map();
  let name: string | undefined;
  for (const value of splitContainer(object)) {
    if (name === undefined) {
      name = value;
    } else {
      fields.set(unquote(name), { name, value });
      name = undefined;
    }
  }
  return fields;
}

export function joinFields(fields: Fields): string {
  return `{${Array.from(fields.values(), ({ name, value }) => `${name}:${value}`).join(",")}}`;
}

/** A copy of `fields` in which each of `names` has its value from `source`, or is removed if it has none there. */
export function withFieldsFrom(fields: Fields, source: Fields, names: string[]): Fields {
  const [result, taken] = [new Map(fields), new Set(names)];
  for (const name of taken) if (!source.has(name)) result.delete(name);
  for (const [name, field] of source) if (taken.has(name)) result.set(name, field);
  return result;
}

/** A member name that some object in `json` has twice, at any depth. It finds the same one as core does. */
export function repeatedName(json: string): string | undefined {
  const openObjects: { names: Set<string>; repeats: string[] }[] = [];
  let [stringStart, stringEnd] = [0, 0];
  for (let at = 0; at < json.length; at++) {
    const char = json[at];
    if (char === '"') {
      stringStart = at;
      stringEnd = at = closingQuote(json, at);
    } else if (char === ":") {
      const [object, name] = [openObjects.at(-1), unquote(json.slice(stringStart, stringEnd + 1))];
      if (object?.names.has(name)) object.repeats.push(name);
      object?.names.add(name);
    } else if (char === "{") {
      openObjects.push({ names: new Set(), repeats: [] });
    } else if (char === "}") {
      const first = openObjects.pop()?.repeats.sort(compareText)[0];
      if (first !== undefined) return first;
    }
  }
  return undefined;
}

/** The elements of an array, or the names and values of an object in turn. */
export function splitContainer(container: string): string[] {
  const parts: string[] = [];
  const token = /[^\s,:]/g;
  token.lastIndex = container.search(/[[{]/) + 1;
  for (;;) {
    const found = token.exec(container);
    if (found === null || found[0] === "]" || found[0] === "}") return parts;
    token.lastIndex = scan(container, found.index).end;
    parts.push(container.slice(found.index, token.lastIndex));
  }
}

/** The levels of objects and arrays in `value`, itself included. */
export function depthOf(value: string): number {
  return scan(value, 0).depth;
}

/** Decodes a JSON string literal. A literal with an unpaired surrogate has no UTF-8 form, and is returned as it is. */
export function unquote(literal: string): string {
  if (!literal.includes("\\")) return literal.slice(1, -1);
  const text = JSON.parse(literal) as string;
  return isUnicode(text) ? text : literal;
}

/** Whether both lack the field or both give it the same value. */
export function haveSameField(a: Fields, b: Fields, name: string): boolean {
  return sameValue(a.get(name)?.value, b.get(name)?.value);
}

/** Serializes `plain`, and adds the members of `raw`, whose values are JSON text already. */
export function jsonWithRawMembers(plain: object, raw: Record<string, string | undefined>): string {
  const members = [JSON.stringify(plain).slice(1, -1)].filter((text) => text !== "");
  for (const [name, value] of Object.entries(raw)) {
    if (value !== undefined) members.push(`"${name}":${value}`);
  }
  return `{${members.join(",")}}`;
}

/** Compares values, ignoring white space, member order and escapes. Numbers are compared as text. */
export function sameValue(a: string | undefined, b: string | undefined): boolean {
  if (a === b) return true;
  if (a === undefined || b === undefined || a[0] !== b[0]) return false;
  if (a.startsWith('"')) return unquote(a) === unquote(b);
  if (a.startsWith("[")) {
    const [ours, theirs] = [splitContainer(a), splitContainer(b)];
    return ours.length === theirs.length && ours.every((part, at) => sameValue(part, theirs[at]));
  }
  if (!a.startsWith("{")) return false;
  const [ours, theirs] = [fieldsOf(a), fieldsOf(b)];
  return ours.size === theirs.size && [...ours.keys()].every((name) => haveSameField(ours, theirs, name));
}

/** A text that two JSON values share exactly if they are the same in the sense of `sameValue`. */
export function canonical(json: string): string {
  if (json.startsWith('"')) return json.includes("\\") ? JSON.stringify(unquote(json)) : json;
  if (json.startsWith("[")) return `[${splitContainer(json).map(canonical).join(",")}]`;
  if (!json.startsWith("{")) return json;
  const members = Array.from(fieldsOf(json), ([name, { value }]) => `${JSON.stringify(name)}:${canonical(value)}`);
  return `{${members.sort(compareText).join(",")}}`;
}

/** Finds the end and the nesting depth of the value that begins at `start`. */
function scan(text: string, start: number): { end: number; depth: number } {
  let [at, open, depth] = [start, 0, 0];
  do {
    const char = text.charAt(at);
    if (char === '"') {
      at = closingQuote(text, at);
    } else if (char === "{" || char === "[") {
      depth = Math.max(depth, ++open);
    } else if (char === "}" || char === "]") {
      open--;
    } else if (open === 0) {
      while (/[\w.+-]/.test(text.charAt(at + 1))) at++;
    }
    at++;
  } while (open > 0 && at < text.length);
  return { end: at, depth };
}

function closingQuote(text: string, opening: number): number {
  for (let at = text.indexOf('"', opening + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    let slashes = 0;
    while (text[at - slashes - 1] === "\\") slashes++;
    if (slashes % 2 === 0) return at;
  }
  return text.length;
}
