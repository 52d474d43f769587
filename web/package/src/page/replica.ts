import { ignore, notify } from "../async.js";
import type { Calls, Remote } from "../engine.js";
import { invalid, type SynclaneError } from "../errors.js";
import { type JsonObject, parse, stringify } from "../json.js";
import type { Conflict, Filter, Paging, RealmSubscription, Run, Status, SyncEvent, Verification } from "../model.js";
import { type ConnectOptions, remoteOf } from "../options.js";
import type { AnySchema, InputOf, RecordOf, Schema } from "../schema.js";
import { type Call, callArguments } from "./call.js";
import type { Client, Write } from "./client.js";
import { Collection, recordOf } from "./collection.js";
import { checkKey, recordText } from "./edits.js";
import type { Live } from "./live.js";
import { MissingRecords } from "./missing.js";
import { Outbox } from "./outbox.js";
import { Query, type QueryOptions } from "./query.js";
import { objectKeeper } from "./rows.js";
import { type TransactionBody, TransactionRunner } from "./transaction.js";

/** How to settle a conflict: send the local writes again, drop them, or make a third value the record. */
export type Resolution = "mine" | "theirs" | { merged: object };

/** This tab's handle on a local copy of one workspace. `openReplica` makes one. */
export class Replica<S extends Schema = AnySchema> {
  readonly outbox: Outbox;
  readonly missing: MissingRecords;
  /**
   * Resolves with the reason once this handle is closed: by `close`, by `deleteReplica` in any tab, by a newer version
   * of the application (`outdated`), or by a failure that it cannot recover from. It never rejects.
   */
  readonly closed: Promise<SynclaneError>;

  readonly #client: Client;
  readonly #schema: S | undefined;
  readonly #transactions: TransactionRunner;

  /** @internal */
  constructor(client: Client, schema: S | undefined, closed: Promise<SynclaneError>) {
    this.#client = client;
    this.#schema = schema;
    this.#transactions = new TransactionRunner(client);
    this.outbox = new Outbox(client);
    this.missing = new MissingRecords(client);
    this.closed = closed;
  }

  /** The records of a table, with the type that the schema gives them. */
  collection<Name extends keyof S & string>(table: Name): Collection<RecordOf<S[Name]>, InputOf<S[Name]>>;
  /** The records of a table, as `T`s. Nothing checks that they are. */
  collection<T extends object>(table: keyof S & string): Collection<T>;
  collection(table: string): Collection<unknown> {
    return new Collection(this.#client, { table, validator: this.#schema?.[table]?.validator });
  }

  /**
   * A `SELECT` in SQLite's dialect, with values for its `?` parameters. Each table is a view with the columns `key` and
   * `payload`, and one for each field that the schema indexes or makes a reference.
   */
  query<Row = unknown>(sql: string, params: readonly unknown[] = [], options: QueryOptions = {}): Query<Row> {
    return new Query(this.#client, sql, params, options);
  }

  /**
   * Commits the writes of `body` together, here and on the server, or none of them if it throws. If a record that it
   * read changes before the commit, `body` runs again.
   *
   * ```ts
   * await replica.transaction(async (tx) => {
   *   await tx.put(lists, "l1", { name: "Trip" });
   *   await tx.put(tasks, "t1", { list: "l1", title: "Pack" });
   * });
   * ```
   */
  transaction(body: TransactionBody): Promise<Write> {
    return this.#transactions.run(body, true);
  }

  /** Like `transaction` on the device, but the writes travel and are judged each by itself, so it has no size limit. */
  batch(body: TransactionBody): Promise<Write> {
    return this.#transactions.run(body, false);
  }

  /** The tables of the schema and those that have or had records. */
  tables(): Promise<string[]> {
    return this.#client.call("tables", {});
  }

  /** A text that sorts after those of all writes seen so far. Stored in a field, it gives one order on every device. */
  sortKey(): Promise<string> {
    return this.#client.call("sortKey", {});
  }

  /**
   * A key that sorts between two others, for a list that users put in order by hand. Leave out either at an end of the
   * list. Compare such keys with `<` or in SQL, and not with `localeCompare`.
   */
  keyBetween(before?: string | null, after?: string | null): Promise<string> {
    return this.#client.call("keyBetween", { before, after });
  }

  /** Queues a call to your own API in the outbox. */
  async call(call: Call): Promise<Write> {
    return this.#client.writeOf(await this.#client.mutate("call", callArguments(call)));
  }

  /** The id that the server assigned for a `localId()`, once it has. */
  async serverId(localId: string): Promise<string | number | bigint | undefined> {
    return recordOf(await this.#client.call("serverId", { localId }));
  }

  /**
   * Starts background sync, which sends writes at once, receives changes live and rides out any trouble. All tabs share
   * one connection. The promise need not be awaited: it does not wait for the network, and rejects only for bad options.
   */
  async connect(options: ConnectOptions): Promise<void> {
    const { link } = this.#client;
    const remote = remoteOf(options, "sync");
    const args = stringify({ remote, at: Date.now() } satisfies Calls["connect"][0], "an option of connect");
    await this.#client.inTurn(async () => {
      const hadToken = link.tokenSources.has(remote.source);
      this.#useToken(remote, options);
      await link.call("connect", args);
      link.connectArgs = args;
      // The engine may have cached a token from the callback that this one replaces.
      if (hadToken) await this.#client.callNow("credentialsChanged", {});
    });
  }

  /** Withdraws this tab's `connect`, and its token. Sync stops unless another tab is connected. */
  async disconnect(): Promise<void> {
    await this.#client.inTurn(() => {
      const { link } = this.#client;
      link.connectArgs = undefined;
      for (const source of link.tokenSources.keys()) if (source.startsWith("sync ")) link.tokenSources.delete(source);
      return this.#client.callNow("disconnect", {});
    });
  }

  /** Sends the outbox and fetches what is new, once. */
  async sync(options: ConnectOptions): Promise<Run> {
    return this.#client.call("sync", this.#remote(options));
  }

  /** Compares the confirmed records with the server's. It changes nothing. */
  async verify(options: ConnectOptions): Promise<Verification> {
    return this.#client.call("verify", this.#remote(options));
  }

  /** Replaces the confirmed records with the server's, and syncs. The outbox stays. */
  async repair(options: ConnectOptions): Promise<Run> {
    return this.#client.call("repair", this.#remote(options));
  }

  /** Says that the user has signed in or out. Sync drops its connection and its cached token, and asks again. */
  async credentialsChanged(): Promise<void> {
    await this.#client.call("credentialsChanged", {});
  }

  /** Lets sync go on after it has stopped as `unknown_server`: take what that server has, or send it all records. */
  async acceptNewServer(decision: "take_its_state" | "refill"): Promise<void> {
    await this.#client.mutate("acceptNewServer", { decision });
  }

  /** How sync stands. */
  status(): Promise<Status> {
    return this.#client.call("status", {});
  }

  /** Like `status`, now and whenever it has changed. */
  watchStatus(): Live<Status> {
    return this.#client.watch(
      "status",
      () => ({}),
      (status) => status,
    );
  }

  /** Calls `listener` with what the replica does from now on, for any tab. Returns the function that unsubscribes. */
  onEvent(listener: (event: SyncEvent) => void): () => void {
    if (typeof listener !== "function") throw invalid("onEvent takes a function");
    return this.#client.link.subscribe("events", "{}", {
      result: (json) => notify(listener, parse(json)),
      error: ignore,
    });
  }

  /** The last 200 runs of sync, oldest first. */
  runs(): Promise<Run[]> {
    return this.#client.call("runs", {});
  }

  /** The records whose local writes were contested under the `manual` policy, oldest first. */
  conflicts(paging: Paging = {}): Promise<Conflict[]> {
    return this.#client.call("conflicts", paging);
  }

  /** Like `conflicts`, now and whenever they have changed. */
  watchConflicts(paging: Paging = {}): Live<Conflict[]> {
    return this.#client.watch("conflicts", () => paging, objectKeeper<Conflict>());
  }

  /** Settles the conflict on a record. */
  async resolve(table: keyof S & string, key: string, resolution: Resolution): Promise<void> {
    if (resolution === "mine" || resolution === "theirs") {
      await this.#client.mutate("resolve", { table, key, resolution });
    } else if (resolution?.merged) {
      const merged = recordText(this.collection<JsonObject>(table).target, key, resolution.merged);
      await this.#client.mutate("resolve", { table, key, resolution: { merged } });
    } else {
      throw invalid('a resolution must be "mine", "theirs" or { merged: record }');
    }
  }

  /** Which part of the workspace the replica holds. */
  filter(): Promise<Filter> {
    return this.#client.call("filter", {});
  }

  /** Changes that, for all tabs. Records outside the filter leave at once, and no delete is sent. */
  async setFilter(filter: Filter): Promise<void> {
    await this.#client.mutate("setFilter", filter);
  }

  /**
   * Syncs the on-demand records of the realm that this record starts, until `unsubscribe` or else for at least `forMs`.
   * The subscription is kept in the replica, for all tabs.
   */
  async subscribe(table: keyof S & string, key: string, { forMs }: { forMs?: number } = {}): Promise<void> {
    await this.#client.mutate("subscribe", { table, key: checkKey(key), duration: forMs });
  }

  /** Ends a subscription. Its records leave at once, or with the first sync after `lingerMs`. Pending writes stay. */
  async unsubscribe(table: keyof S & string, key: string, { lingerMs = 0 }: { lingerMs?: number } = {}): Promise<void> {
    await this.#client.mutate("unsubscribe", { table, key: checkKey(key), linger: lingerMs });
  }

  /** Waits until the records of a subscription have arrived. Rejects as `not_found` if there is no such subscription. */
  async subscriptionLoaded(table: keyof S & string, key: string): Promise<void> {
    await this.#client.call("subscriptionLoaded", { table, key: checkKey(key) });
  }

  /** The subscriptions, ordered by table and key. */
  subscriptions(): Promise<RealmSubscription[]> {
    return this.#client.call("subscriptions", {});
  }

  /** Like `subscriptions`, now and whenever they have changed. */
  watchSubscriptions(): Live<RealmSubscription[]> {
    return this.#client.watch("subscriptions", () => ({}), objectKeeper<RealmSubscription>());
  }

  /** The replica's workspace, its name in stamps, and whose it is once that is known. */
  async info(): Promise<{ workspace: string; device: string; user: string | undefined }> {
    const { workspace, device, user } = await this.#client.call("info", {});
    return { workspace, device, user: user ?? undefined };
  }

  /** A value that the application keeps with this replica, and that is not synced. */
  async setting(name: string): Promise<string | undefined> {
    return (await this.#client.call("setting", { name })) ?? undefined;
  }

  /** Keeps a value with this replica. Names that start with `synclane.` are the package's own. */
  async setSetting(name: string, value: string): Promise<void> {
    if (String(name).startsWith("synclane.")) throw invalid('the name of a setting must not start with "synclane."');
    await this.#client.mutate("setSetting", { name, value });
  }

  /**
   * Asks the browser not to evict the replica when the disk runs low, and says whether it agreed. Firefox asks the user,
   * so call this when they would expect it. `Status.persisted` says the same at any time.
   */
  async persist(): Promise<boolean> {
    if ((await this.status()).storage === "opfs") await navigator.storage.persist().catch(ignore);
    return (await this.status()).persisted;
  }

  /** Closes this handle once the writes that were already made are stored. Other tabs carry on. */
  async close(): Promise<void> {
    await this.#client.close();
    await this.closed;
  }

  /** For a single exchange with a server. Without a token of its own, it uses that of `connect`. */
  #remote(options: ConnectOptions): Remote {
    const remote = remoteOf(options, "sync");
    if (options.token) this.#useToken(remote, options);
    return { ...remote, token: this.#client.link.tokenSources.has(remote.source) };
  }

  #useToken({ source }: Remote, { token }: ConnectOptions): void {
    if (token) this.#client.link.tokenSources.set(source, token);
    else this.#client.link.tokenSources.delete(source);
  }
}
