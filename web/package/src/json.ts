// JSON that loses nothing: integers past 2^53 are `bigint`s, and a value that JSON cannot hold is refused.

import { invalid, isKind, messageOf } from "./errors.js";
import { randomId } from "./random.js";

/** A JSON value. An integer that a `number` cannot hold exactly is a `bigint`. */
export type Json = null | boolean | number | bigint | string | Json[] | JsonObject;

/** A record whose type is not declared. */
export interface JsonObject {
  [field: string]: Json;
}

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

let randomMark: string | undefined;

/** `JSON` cannot read or write large integers, so they pass through it as strings that start with this. */
function mark(): string {
  return (randomMark ??= randomId());
}

export function parse<T>(text: string): T {
  // The smallest integer that is not safe has 16 digits.
  if (!/\d{16}/.test(text)) return JSON.parse(text) as T;
  const prefix = mark();
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${prefix}${token}"` : token,
  );
  if (marked.length === text.length) return JSON.parse(text) as T;
  return JSON.parse(marked, (_, value: unknown) =>
    typeof value === "string" && value.startsWith(prefix) ? BigInt(value.slice(prefix.length)) : value,
  ) as T;
}

/** Like `JSON.stringify`. `what` names the value in an error. */
export function stringify(root: unknown, what: string): string {
  let hasMarks = false;
  function replace(this: Record<string, unknown>, field: string, value: unknown): unknown {
    // Some applications give `bigint` a `toJSON`, which has made `value` a string by now.
    const original = this[field];
    // With an exponent, a large `number` is read back as a `number`, and not as a `bigint` with invented digits.
    const isLarge = Number.isInteger(value) && !Number.isSafeInteger(value);
    if (typeof original === "bigint" || isLarge) {
      hasMarks = true;
      return mark() + (typeof original === "bigint" ? original.toString() : (value as number).toExponential());
    }
    const refused = notJson(value);
    if (refused) throw invalid(`${what} is not JSON: ${field ? `its field "${field}"` : "it"} is ${refused}`);
    return value;
  }

  let text: string | undefined;
  try {
    text = JSON.stringify(root, replace);
  } catch (error) {
    throw isKind(error, "invalid") ? error : invalid(`${what} is not JSON: ${messageOf(error)}`);
  }
  if (text === undefined) throw invalid(`${what} is not JSON: it is undefined`);
  return hasMarks ? text.replace(new RegExp(`"${mark()}([^"]+)"`, "g"), "$1") : text;
}

/** Like `stringify`, for a value that must be a JSON object. */
export function stringifyObject(value: unknown, what: string): string {
  const text = stringify(value, what);
  if (!text.startsWith("{")) throw invalid(`${what} must be a JSON object, but is ${text.slice(0, 40)}`);
  return text;
}

/** Describes a value that `JSON.stringify` would silently drop or change. */
function notJson(value: unknown): string | undefined {
  if (typeof value === "number") return Number.isFinite(value) ? undefined : String(value);
  if (typeof value === "function" || typeof value === "symbol") return `a ${typeof value}`;
  if (typeof value !== "object" || value === null) return undefined;
  const tag = Object.prototype.toString.call(value).slice("[object ".length, -1);
  return tag === "Object" || tag === "Array" ? undefined : `of the type ${tag}`;
}
