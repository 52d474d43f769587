import type { Calls, Text } from "../engine.js";
import { invalid } from "../errors.js";
import { parse, stringify } from "../json.js";
import type { Client } from "./client.js";
import type { Live } from "./live.js";
import { rowKeeper } from "./rows.js";

/**
 * A `SELECT` with its parameters. A row of one column is that column's value, and a row of several is an object.
 * A column called `payload` is JSON, so `SELECT payload` gives records.
 */
export class Query<Row> {
  readonly #client: Client;
  readonly #sql: string;
  readonly #params: readonly unknown[];

  /** @internal */
  constructor(client: Client, sql: string, params: readonly unknown[]) {
    this.#client = client;
    this.#sql = sql;
    this.#params = params;
  }

  /** Runs the query once. */
  async fetch(): Promise<Row[]> {
    const { columns, rows } = await this.#client.call("query", this.#args());
    return rows.map((row) => rowOf<Row>(columns, row));
  }

  /** The rows now, and whenever they have changed. */
  watch(): Live<Row[]> {
    const keep = rowKeeper<Text, Row>((row) => row);
    return this.#client.watch(
      "query",
      () => this.#args(),
      ({ columns, rows }) => keep(rows, (row) => rowOf<Row>(columns, row)),
    );
  }

  #args(): Calls["query"][0] {
    if (typeof this.#sql !== "string") throw invalid("a query must be a string of SQL");
    if (!Array.isArray(this.#params)) throw invalid("the parameters of a query must be an array");
    return { sql: this.#sql, params: Array.from(this.#params, (value, at) => stringify(value, `parameter ${at + 1}`)) };
  }
}

function rowOf<Row>(columns: string[], text: Text): Row {
  const values = parse<unknown[]>(text);
  return (columns.length === 1 ? values[0] : Object.fromEntries(columns.map((name, at) => [name, values[at]]))) as Row;
}
