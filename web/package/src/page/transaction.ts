import { ignore, Queue, sleep, within } from "../async.js";
import { invalid, isKind, SynclaneError } from "../errors.js";
import type { Client, Write } from "./client.js";
import { Collection, type Keyed, keyedOf, type PatchOptions, recordOf } from "./collection.js";
import { Draft } from "./draft.js";
import * as edits from "./edits.js";

/**
 * Reads and writes that commit together. The methods are those of `Collection`, and reads see the writes before them.
 * If any of them fails, the whole transaction does, even if the error is caught.
 */
export class Transaction {
  readonly #client: Client;
  readonly #draft: Draft;
  readonly #steps = new Queue();
  #failure: { error: unknown } | undefined;
  #hasEnded = false;

  private constructor(client: Client) {
    this.#client = client;
    this.#draft = new Draft(client);
  }

  get<T, Input>(collection: Collection<T, Input>, key: string): Promise<T | undefined> {
    return this.#step(collection, ({ table }) => {
      edits.checkKey(key);
      return async (draft) => recordOf<T>(await draft.get(table, key));
    });
  }

  list<T, Input>(collection: Collection<T, Input>): Promise<Keyed<T>[]> {
    return this.#step(collection, (target) => async (draft) => (await draft.list(target.table)).map(keyedOf<T>));
  }

  put<T, Input>(collection: Collection<T, Input>, key: string, record: NoInfer<Input>): Promise<void> {
    return this.#step(collection, (target) => edits.put(target, key, record));
  }

  update<T, Input>(collection: Collection<T, Input>, key: string, change: (record: T) => void): Promise<void> {
    return this.#step(collection, (target) => edits.update(target, key, change));
  }

  patch<T, Input>(
    collection: Collection<T, Input>,
    key: string,
    fields: Partial<NoInfer<T>>,
    options?: PatchOptions<NoInfer<T>>,
  ): Promise<void> {
    return this.#step(collection, (target) => edits.patch(target, key, fields, options?.unset));
  }

  delete<T, Input>(collection: Collection<T, Input>, key: string): Promise<void> {
    return this.#step(collection, (target) => edits.remove(target, key));
  }

  /** @internal Runs `body` once and commits. Gives nothing if what it read has changed. */
  static async attempt(client: Client, body: TransactionBody, atomic: boolean): Promise<Write | undefined> {
    // This tab's earlier writes come first.
    await client.inTurn(async () => {});
    const transaction = new Transaction(client);
    try {
      await body(transaction);
    } finally {
      transaction.#hasEnded = true;
    }
    await transaction.#steps.drained();
    if (transaction.#failure) throw transaction.#failure.error;
    try {
      return await client.inTurn(() => transaction.#draft.commit(atomic));
    } catch (error) {
      if (!isKind(error, "stale")) throw error;
      return undefined;
    }
  }

  /** Calls `prepare` at once, and runs what it returns after the steps before it. */
  #step<R>(collection: unknown, prepare: (target: edits.Target) => (draft: Draft) => R | Promise<R>): Promise<R> {
    if (this.#hasEnded) return Promise.reject(invalid("the transaction has ended; await all of its work inside it"));
    let run: (draft: Draft) => R | Promise<R>;
    try {
      if (!(collection instanceof Collection) || collection.client !== this.#client) {
        throw invalid("the first argument must be a collection of the replica that the transaction is on");
      }
      run = prepare(collection.target);
    } catch (error) {
      run = () => {
        throw error;
      };
    }
    // The queue handles the promise, so a step that is not awaited reports its error through the transaction alone.
    return this.#steps.add(async () => {
      try {
        return await run(this.#draft);
      } catch (error) {
        this.#failure ??= { error };
        throw error;
      }
    });
  }
}

/** The work of a transaction. It may run more than once, so it should have no effect but through `tx`. */
export type TransactionBody = (tx: Transaction) => unknown;

const MAX_ATTEMPTS = 30;
/** How long a retry may keep the next one waiting. Its body may be waiting for that very transaction. */
const RETRY_TURN_MS = 1_000;

/** @internal Runs a tab's transactions, again and again while they are stale. */
export class TransactionRunner {
  readonly #client: Client;
  // Retries take turns. Otherwise all but one of many transactions on one record would fail in every round.
  readonly #retries = new Queue();

  constructor(client: Client) {
    this.#client = client;
  }

  async run(body: TransactionBody, atomic: boolean): Promise<Write> {
    if (typeof body !== "function") throw invalid("a transaction takes a function that does its work");
    const attempt = () => Transaction.attempt(this.#client, body, atomic);
    const retry = async () => {
      for (let attempts = 1; attempts < MAX_ATTEMPTS; attempts++) {
        const write = await attempt();
        if (write) return write;
        // The pause is random, so that two tabs do not keep getting in each other's way.
        await sleep(Math.random() * 5 * attempts);
      }
      const hint = "inside a transaction, write through tx and not through the collection";
      throw new SynclaneError("stale", `what the transaction read changed ${MAX_ATTEMPTS} times in a row (${hint})`);
    };
    return (await attempt()) ?? this.#inRetryTurn(retry);
  }

  #inRetryTurn(retry: () => Promise<Write>): Promise<Write> {
    return new Promise((resolve, reject) => {
      this.#retries.add(() => within(RETRY_TURN_MS, retry().then(resolve, reject))).catch(ignore);
    });
  }
}
