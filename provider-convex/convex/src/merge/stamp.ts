import { MAX_CLOCK, MAX_ID_BYTES } from "../model/limits.js";
import { byteLength, compareText, isUnicode } from "../model/text.js";
import type { Stamp } from "../model/types.js";

/** The digits of the counter that `nextHlc` appends. */
const COUNTER_DIGITS = 12;
/** The bytes that an `hlc` may have before the `~` and the counter. */
const STEM_BYTES = MAX_ID_BYTES - COUNTER_DIGITS - 1;
const ENDS_IN_COUNTER = new RegExp(`^(.*)~(?!9+$)(\\d{${COUNTER_DIGITS}})$`, "s");

/** Whether `a` wins against `b` under last-writer-wins. */
export function beats(a: Stamp, b: Stamp): boolean {
  return (a.clock - b.clock || compareText(a.hlc, b.hlc) || compareText(a.opId, b.opId)) > 0;
}

/** `stamp`, raised if needed so that it beats `previous`. At the highest clock, the `hlc` is raised instead. */
export function raisedAbove(stamp: Stamp, previous: Stamp): Stamp {
  if (beats(stamp, previous)) return stamp;
  if (previous.clock < MAX_CLOCK) return { ...stamp, clock: previous.clock + 1 };
  return { ...stamp, clock: previous.clock, hlc: nextHlc(previous.hlc) };
}

/** A text that sorts after `hlc`. It ends in a counter, so that it does not grow when it is raised again. */
function nextHlc(hlc: string): string {
  const withCounter = (stem: string, counter: number) => `${stem}~${String(counter).padStart(COUNTER_DIGITS, "0")}`;
  const [, stem, digits] = ENDS_IN_COUNTER.exec(hlc) ?? [];
  if (stem !== undefined) return withCounter(stem, Number(digits) + 1);
  if (byteLength(hlc) <= STEM_BYTES) return withCounter(hlc, 1);

  // Make room for the counter by raising an earlier character and dropping all that follows it.
  let [shorter, prefix] = [hlc, ""];
  for (const character of hlc) {
    // A character takes up to four bytes.
    if (byteLength(prefix) + 4 > STEM_BYTES) break;
    const next = (character.codePointAt(0) ?? 0) + 1;
    if (next <= 0x10ffff && isUnicode(String.fromCodePoint(next))) shorter = prefix + String.fromCodePoint(next);
    prefix += character;
  }
  return withCounter(shorter, 1);
}
