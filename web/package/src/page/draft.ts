// The writes of one transaction, gathered in the page and committed by a single request.
//
// No tab holds the replica's write lock while the application's code runs, so a tab that is closed, frozen or waiting
// cannot block the others. Each read instead leaves a check among the steps. If what it read has changed by the time
// of the commit, the engine refuses the whole as `stale`, and the transaction runs again.

import type { Calls, Records, Step, Text, WriteStep } from "../engine.js";
import type { Client, Write } from "./client.js";

export class Draft {
  readonly #client: Client;
  readonly #steps: Step[] = [];
  readonly #writes: WriteStep[] = [];

  constructor(client: Client) {
    this.#client = client;
  }

  write(step: WriteStep): void {
    this.#steps.push(step);
    this.#writes.push(step);
  }

  async get(table: string, key: string): Promise<Text | undefined> {
    return (await this.#read("get", table, key)).value ?? undefined;
  }

  async list(table: string): Promise<Records> {
    return (await this.#read("list", table)).records ?? [];
  }

  /** Must be called in the client's turn. With `atomic`, the server too judges the writes as one. */
  async commit(atomic: boolean): Promise<Write> {
    return this.#client.writeOf(await this.#client.mutateNow("write", { steps: this.#steps, atomic }));
  }

  async #read(op: "get" | "list", table: string, key?: string): Promise<Calls["preview"][1]> {
    // The engine runs the writes so far in order to read. Only a delete can affect another record, by its cascade.
    const steps = this.#writes.some((step) => step.op === "delete")
      ? this.#writes
      : this.#writes.filter((step) => step.table === table && (op === "list" || step.key === key));
    const result = await this.#client.callNow("preview", { steps, table, key });
    this.#steps.push({ op, table, key, seen: result.seen });
    return result;
  }
}
