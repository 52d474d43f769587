// The methods of the WebAssembly module, with their arguments and results. To add one, add its line here and call it
// from the class that it belongs to. The worker passes on whatever it is asked.

import type * as model from "./model.js";

/** JSON text inside the arguments or the result. Records cross as text, so that no number is rounded on the way. */
export type Text = string;

type None = Record<string, never>;
type RecordKey = { table: string; key: string };

export interface EngineOptions {
  /** The OPFS directory of the replica. Without one, it is in memory. */
  directory?: string;
  /** Without a workspace, the replica must exist. */
  workspace?: string;
  user?: string;
  schema?: { tables: Record<string, object> };
  durability?: "process" | "power";
  maxSize?: number;
  outboxLimit?: number;
  maxAttempts?: number;
  historyMs?: number;
  debounceMs?: number;
  callTimeoutMs?: number;
  healing?: boolean;
  api?: Remote;
}

/** A gateway, or the application's own API. */
export interface Remote {
  url: string;
  /** Whether to ask for tokens. A request for one names the `source`. */
  token: boolean;
  source: string;
  credentials: RequestCredentials;
  headers?: Record<string, string>;
  timeoutMs?: number;
  pollIntervalMs?: number;
  heartbeatTimeoutMs?: number;
}

/** Names a request, so that the engine applies it once however often it is sent. It stores the answer with the effect. */
export interface RequestId {
  client: string;
  sequence: number;
  /** The engine may forget the answers to this client's requests before this one. */
  oldest: number;
}

export type WriteStep = RecordKey & { options?: model.WriteOptions } & (
    | { op: "put"; value: Text }
    | { op: "patch"; set: Text; unset?: readonly string[] }
    // The engine writes only what differs between the two. All else keeps its stored text.
    | { op: "update"; before: Text; after: Text }
    | { op: "delete" }
  );

/** Makes a write fail as `stale` unless a read still gives what `preview` gave. */
export type CheckStep = { op: "get" | "list"; table: string; key?: string; seen: string };

export type Step = WriteStep | CheckStep;

/** A queued write. Its `token` is good on any later leader. */
export type Handle = { entries: number[]; token: unknown };

export type Rows = { columns: string[]; rows: Text[] };
export type Records = [key: string, value: Text][];

/** The input of a merge function, and once the page has run it, the result or why there is none. */
export interface MergeQuestion {
  table: string;
  field: string;
  values: [base: Text | null, mine: Text | null, theirs: Text | null];
  merged: Text | null;
  error: string | null;
}

/** The methods that are safe to repeat. */
export interface Calls {
  info: [None, { workspace: string; device: string; user: string | null }];
  tables: [None, string[]];
  get: [RecordKey, Text | null];
  list: [{ table: string } & model.KeyRange, Records];
  search: [{ table: string; text: string; limit: number }, Records];
  keyBetween: [{ before?: string | null; after?: string | null }, string];
  query: [{ sql: string; params: Text[] }, Rows];
  /** Runs the steps, reads a record or a table, and rolls back. */
  preview: [{ steps: Step[]; table: string; key?: string }, { seen: string; value?: Text | null; records?: Records }];
  settled: [{ token: unknown }, model.Settlement];
  sortKey: [None, string];
  setting: [{ name: string }, string | null];
  serverId: [{ localId: string }, Text | null];
  sync: [Remote, model.Run];
  verify: [Remote, model.Verification];
  repair: [Remote, model.Run];
  networkIsBack: [None, null];
  credentialsChanged: [None, null];
  filter: [None, model.Filter];
  status: [None, model.Status];
  subscriptions: [None, model.RealmSubscription[]];
  subscriptionLoaded: [RecordKey, null];
  permissions: [RecordKey, model.Permissions];
  canPut: [RecordKey & { value: Text }, boolean];
  runs: [None, model.Run[]];
  events: [None, model.SyncEvent];
  conflicts: [model.Paging, model.Conflict[]];
  "outbox.list": [model.EntryFilter, model.Entry[]];
  "outbox.get": [{ id: number }, model.Entry | null];
  "outbox.waitForRoom": [None, null];
  "missing.list": [model.Paging, model.MissingRecord[]];

  // The server in the worker handles these two itself.
  connect: [ConnectRequest, null];
  disconnect: [None, null];
}

/** A tab's request for background sync, and when the application made it. */
export type ConnectRequest = { remote: Remote; at: number };

/** The methods that change the replica. They are sent with a `RequestId`. */
export interface Mutations {
  write: [{ steps: Step[]; atomic: boolean }, Handle];
  call: [
    {
      method: string;
      path: string;
      body?: Text;
      headers?: Record<string, string>;
      creates?: { localId: string; pointer: string };
      options: Omit<model.WriteOptions, "project">;
    },
    Handle,
  ];
  setSetting: [{ name: string; value: string }, null];
  setFilter: [model.Filter, null];
  subscribe: [RecordKey & { duration?: number }, null];
  unsubscribe: [RecordKey & { linger: number }, null];
  acceptNewServer: [{ decision: "take_its_state" | "refill" }, null];
  resolve: [RecordKey & { resolution: "mine" | "theirs" | { merged: Text } }, null];
  /** Merges the conflicts that wait for a function, as far as `answers` go. Gives the questions that are still open. */
  merge: [{ answers: MergeQuestion[] }, MergeQuestion[]];
  "outbox.retry": [{ id: number }, null];
  "outbox.retryAll": [None, number];
  "outbox.discard": [{ id: number }, null];
  "missing.putBack": [RecordKey, null];
  "missing.putBackAll": [None, number];
  "missing.forget": [RecordKey, null];
  "missing.forgetAll": [None, number];
}
