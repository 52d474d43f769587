import type { Calls, Text } from "../engine.js";
import { invalid } from "../errors.js";
import { parse, stringify } from "../json.js";
import type { Client } from "./client.js";
import type { Live } from "./live.js";
import { rowKeeper } from "./rows.js";

/** How to read a query's rows. SQLite has no Booleans and keeps JSON as text, so name the columns that are either. */
export interface QueryOptions {
  /** The columns whose text is JSON, as from `->` or `json_group_array`. */
  json?: readonly string[];
  /** The columns whose 0 and 1 are `false` and `true`. */
  booleans?: readonly string[];
  /** Gives each row as an array of its values. */
  tuples?: boolean;
}

/**
 * A `SELECT` with its parameters. A row of one column is that column's value, and a row of several is an object.
 * A column called `payload` is JSON, so `SELECT payload` gives records.
 */
export class Query<Row> {
  readonly #client: Client;
  readonly #sql: string;
  readonly #params: readonly unknown[];
  readonly #options: QueryOptions;

  /** @internal */
  constructor(client: Client, sql: string, params: readonly unknown[], options: QueryOptions) {
    this.#client = client;
    this.#sql = sql;
    this.#params = params;
    this.#options = { ...options };
  }

  /** Runs the query once. */
  async fetch(): Promise<Row[]> {
    const { columns, rows } = await this.#client.call("query", this.#args());
    return rows.map((row) => rowOf<Row>(columns, row, this.#options));
  }

  /** The rows now, and whenever they have changed. */
  watch(): Live<Row[]> {
    const keep = rowKeeper<Text, Row>((row) => row);
    return this.#client.watch(
      "query",
      () => this.#args(),
      ({ columns, rows }) => keep(rows, (row) => rowOf<Row>(columns, row, this.#options)),
    );
  }

  #args(): Calls["query"][0] {
    if (typeof this.#sql !== "string") throw invalid("a query must be a string of SQL");
    if (!Array.isArray(this.#params)) throw invalid("the parameters of a query must be an array");
    return { sql: this.#sql, params: Array.from(this.#params, (value, at) => stringify(value, `parameter ${at + 1}`)) };
  }
}

function rowOf<Row>(columns: string[], text: Text, { json = [], booleans = [], tuples }: QueryOptions): Row {
  const values = parse<unknown[]>(text);
  const convert = (names: readonly string[], how: (value: unknown) => unknown) => {
    for (const name of names) {
      const at = columns.indexOf(name);
      if (at < 0) throw invalid(`the query has no column "${name}"; name it with AS`);
      values[at] = how(values[at]);
    }
  };
  convert(json, (value) => (typeof value === "string" ? jsonOrText(value) : value));
  convert(booleans, (value) => (value === 0 || value === 1 ? value === 1 : value));
  if (tuples) return values as Row;
  return (columns.length === 1 ? values[0] : Object.fromEntries(columns.map((name, at) => [name, values[at]]))) as Row;
}

/** One record with plain text where JSON was expected must not fail the other rows. */
function jsonOrText(text: string): unknown {
  try {
    return parse(text);
  } catch {
    return text;
  }
}
