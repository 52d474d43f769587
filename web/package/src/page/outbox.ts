import type { Entry, EntryFilter } from "../model.js";
import type { Client } from "./client.js";
import type { Live } from "./live.js";
import { objectKeeper } from "./rows.js";

/** The writes and calls that are on their way or need a decision, and the history of those that are settled. */
export class Outbox {
  readonly #client: Client;

  /** @internal */
  constructor(client: Client) {
    this.#client = client;
  }

  /** The entries that `filter` selects. By default, all that are open. */
  list(filter: EntryFilter = {}): Promise<Entry[]> {
    return this.#client.call("outbox.list", filter);
  }

  /** Like `list`, now and whenever the entries have changed. */
  watch(filter: EntryFilter = {}): Live<Entry[]> {
    return this.#client.watch("outbox.list", () => filter, objectKeeper<Entry>());
  }

  /** One entry, unless it has left the history. */
  async get(id: number): Promise<Entry | undefined> {
    return (await this.#client.call("outbox.get", { id })) ?? undefined;
  }

  /** Queues a failed entry again, with the rest of its transaction. */
  async retry(id: number): Promise<void> {
    await this.#client.mutate("outbox.retry", { id });
  }

  /** Queues every failed entry again, and says how many there were. */
  retryAll(): Promise<number> {
    return this.#client.mutate("outbox.retryAll", {});
  }

  /** Gives up an entry, with the rest of its transaction. The entries that depend on it fail. */
  async discard(id: number): Promise<void> {
    await this.#client.mutate("outbox.discard", { id });
  }

  /** Waits until the outbox is below its limit. */
  async waitForRoom(): Promise<void> {
    await this.#client.call("outbox.waitForRoom", {});
  }
}
