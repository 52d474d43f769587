import type { MissingRecord, Paging } from "../model.js";
import type { Client } from "./client.js";
import type { Live } from "./live.js";
import { objectKeeper } from "./rows.js";

/** The records that the server has lost, for instance in a restore from a backup, and that this device keeps. */
export class MissingRecords {
  readonly #client: Client;

  /** @internal */
  constructor(client: Client) {
    this.#client = client;
  }

  /** The records, ordered by table and key. */
  list(paging: Paging = {}): Promise<MissingRecord[]> {
    return this.#client.call("missing.list", paging);
  }

  /** Like `list`, now and whenever the records have changed. */
  watch(paging: Paging = {}): Live<MissingRecord[]> {
    return this.#client.watch("missing.list", () => paging, objectKeeper<MissingRecord>());
  }

  /** Writes the record again as this device had it. The edits that waited for it follow. */
  async putBack(table: string, key: string): Promise<void> {
    await this.#client.mutate("missing.putBack", { table, key });
  }

  /** Puts every missing record back, and says how many there were. */
  putBackAll(): Promise<number> {
    return this.#client.mutate("missing.putBackAll", {});
  }

  /** Drops the kept copy for good. The edits that waited for it fail, and are kept. */
  async forget(table: string, key: string): Promise<void> {
    await this.#client.mutate("missing.forget", { table, key });
  }

  /** Forgets every missing record, and says how many there were. */
  forgetAll(): Promise<number> {
    return this.#client.mutate("missing.forgetAll", {});
  }
}
