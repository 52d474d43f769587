// A small client of the protocol in docs/protocol.md: whole records, and the last writer wins.
//
// As on any device, what the page shows is the server's state with an outbox laid over it. The outbox is in
// localStorage, so a write survives a lost network and a closed tab.

/** @typedef {{deviceId: string, opId: string, hlc: string, clock: number}} Stamp */
/**
 * A change from the server, or an operation on its way there. A delete has no payload.
 * @template T
 * @typedef {{pk: string, payload?: T, stamp: Stamp}} Write
 */

const RETRY_MS = 1000;

/** @template T */
export class SyncedTable {
  isLive = false;
  /** Why the server last refused a write. */
  refusal = "";

  #workspaceId;
  #tableName;
  #onChange;
  #prefix;
  #deviceId = crypto.randomUUID();
  #lastTime = 0;
  #isPushing = false;
  /** @type {Map<string, Write<T>>} */
  #confirmed = new Map();

  /**
   * @param {string} workspaceId
   * @param {string} tableName
   * @param {() => void} onChange
   */
  constructor(workspaceId, tableName, onChange) {
    this.#workspaceId = workspaceId;
    this.#tableName = tableName;
    this.#onChange = onChange;
    this.#prefix = `outbox/${workspaceId}/${tableName}/`;
    // Tabs share the outbox. It does no harm when two send the same operation.
    addEventListener("storage", onChange);
    this.#follow();
  }

  /** @returns {[key: string, record: T][]} In the order of their keys. */
  list() {
    const writes = [...this.#visible().values()].sort((a, b) => (a.pk < b.pk ? -1 : 1));
    return writes.flatMap(({ pk, payload }) => (payload ? [[pk, payload]] : []));
  }

  /** @returns {Write<T>[]} Oldest first. */
  outbox() {
    const stored = Object.entries(localStorage).filter(([name]) => name.startsWith(this.#prefix));
    return stored.sort(([a], [b]) => (a < b ? -1 : 1)).map(([, json]) => JSON.parse(json));
  }

  /** A unique reading of the clock, spelled as Rust replicas spell theirs. */
  sortKey() {
    this.#lastTime = Math.max(this.#lastTime + 1, Date.now());
    return `${this.#lastTime.toString(36).padStart(9, "0")}:000:${this.#deviceId}`;
  }

  /**
   * @param {string} pk
   * @param {T | undefined} payload The whole record, or none to delete it.
   */
  write(pk, payload) {
    // One more than the highest clock seen, so an edit beats the value that its author saw.
    const clock = (this.#visible().get(pk)?.stamp.clock ?? 0) + 1;
    const stamp = { deviceId: this.#deviceId, opId: crypto.randomUUID(), hlc: this.sortKey(), clock };
    const op = { tableName: this.#tableName, pk, operation: payload ? "put" : "delete", payload, stamp };
    localStorage.setItem(this.#prefix + stamp.hlc, JSON.stringify(op));
    this.#onChange();
    void this.#push();
  }

  #visible() {
    const records = new Map(this.#confirmed);
    for (const op of this.outbox()) keepLatest(records, op);
    return records;
  }

  async #push() {
    if (this.#isPushing) return;
    this.#isPushing = true;
    for (let ops; (ops = this.outbox().slice(0, 100)).length > 0;) {
      // After a lost answer the same operations go again. The server knows them by their ids.
      await this.#send(ops).catch(() => new Promise((retry) => setTimeout(retry, RETRY_MS)));
      this.#onChange();
    }
    this.#isPushing = false;
  }

  /** @param {Write<T>[]} ops */
  async #send(ops) {
    const response = await fetch("api/sync/push", {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ scope: { workspaceId: this.#workspaceId }, ops }),
      signal: AbortSignal.timeout(30_000),
    });
    if (!response.ok) throw new Error(`the gateway answered ${response.status}`);
    /** @type {{results: {success: boolean, error?: string, errorCode?: string}[]}} */
    const { results } = await response.json();
    for (const [index, op] of ops.entries()) {
      const result = results[index];
      if (!result || result.errorCode === "RATE_LIMITED" || result.errorCode === "SERVER_ERROR") {
        throw new Error("the gateway asks for another try");
      }
      if (result.success) keepLatest(this.#confirmed, op);
      else this.refusal = result.error ?? "no reason given";
      localStorage.removeItem(this.#prefix + op.stamp.hlc);
    }
  }

  /** Each connection reads the records afresh, which also heals after a compaction or a restore. */
  #follow() {
    const query = { workspaceId: this.#workspaceId, tables: this.#tableName, cursor: "0", latestOnly: "true" };
    const stream = new EventSource(`api/sync/stream?${new URLSearchParams(query)}`);
    /** @type {Map<string, Write<T>>} */
    const records = new Map();

    stream.addEventListener("changes", (event) => {
      /** @type {{changes: Write<T>[], hasMore: boolean}} */
      const page = JSON.parse(event.data);
      for (const change of page.changes) keepLatest(records, change);
      if (page.hasMore) return;
      this.#confirmed = records;
      this.isLive = true;
      this.#onChange();
      void this.#push();
    });
    stream.addEventListener("error", () => {
      stream.close();
      this.isLive = false;
      this.#onChange();
      setTimeout(() => this.#follow(), RETRY_MS);
    });
  }
}

/**
 * The merge rule for whole records: stamps are ordered by clock, then hlc, then opId.
 * @template T
 * @param {Map<string, Write<T>>} records
 * @param {Write<T>} write
 */
function keepLatest(records, write) {
  const held = records.get(write.pk)?.stamp;
  const part = /** @type {const} */ (["clock", "hlc", "opId"]).find((part) => write.stamp[part] !== held?.[part]);
  if (!held || (part && write.stamp[part] > held[part])) records.set(write.pk, write);
}
