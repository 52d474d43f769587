// Numbers, times and JSON as people read them.

import { element } from "./dom.js";

/** A string (also one that a preview cut short), a mark, an empty pair, or any other word. */
const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*(?:"|\\?…?$)|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/gs;

/** Past this many tokens, colour would cost more elements than a page should have. */
const COLOURED = 5000;

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en");
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * The time of day, with the date unless that is today.
 * @param {number} millis
 */
export function time(millis) {
  const date = new Date(millis);
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString(undefined, { dateStyle: isToday ? undefined : "medium", timeStyle: "medium" });
}

/** @param {string} name In `snake_case`. */
export function words(name) {
  return name.replaceAll("_", " ");
}

/**
 * JSON text in colour. It is never parsed, so every number and string stays as it was written.
 * @param {string} text
 * @param {"line" | "block"} layout
 */
export function json(text, layout) {
  const tokens = text.match(TOKENS) ?? [];
  const code = element("code", { class: `json ${layout}` });
  let depth = 0;
  let plain = "";
  const newLine = (inline = "") => (layout === "block" ? `\n${"  ".repeat(Math.max(depth, 0))}` : inline);
  tokens.forEach((token, index) => {
    if (token === "{" || token === "[") {
      depth += 1;
      plain += token + newLine();
    } else if (token === "}" || token === "]") {
      depth -= 1;
      plain += newLine() + token;
    } else if (token === ",") {
      plain += token + newLine(" ");
    } else if (token === ":") {
      plain += ": ";
    } else if (tokens.length > COLOURED) {
      plain += token;
    } else {
      const kind = tokens[index + 1] === ":" ? "name" : token.startsWith('"') ? "string" : "literal";
      code.append(plain, element("span", { class: kind }, token));
      plain = "";
    }
  });
  code.append(plain);
  return code;
}
