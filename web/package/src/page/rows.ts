// Keeps the identity of the rows that are the same from one result of a live query to the next, so that a list need
// not render them again. It also saves parsing them again.

import { stringify } from "../json.js";

/** Returns a function that decodes one result after another. Two rows are the same if `textOf` says the same. */
export function rowKeeper<Raw, Row>(
  textOf: (raw: Raw) => string,
): (raws: readonly Raw[], decode: (raw: Raw) => Row) => Row[] {
  let known = new Map<string, Row>();
  return (raws, decode) => {
    const before = known;
    known = new Map();
    return raws.map((raw) => {
      const text = textOf(raw);
      const row = before.has(text) ? (before.get(text) as Row) : decode(raw);
      known.set(text, row);
      return row;
    });
  };
}

/** The same for rows that arrive decoded. */
export function objectKeeper<Row>(): (rows: readonly Row[]) => Row[] {
  const keep = rowKeeper<Row, Row>((row) => stringify(row, "a row"));
  return (rows) => keep(rows, (row) => row);
}
