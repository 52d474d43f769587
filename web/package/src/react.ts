"use client";
// The entry point `synclane/react`: a provider, and thin hooks over live queries.

import {
  createContext,
  createElement,
  type ReactNode,
  useContext,
  useEffect,
  useMemo,
  useState,
  useSyncExternalStore,
} from "react";
import { openReplica, SynclaneError } from "synclane";
import type * as synclane from "./index.js";
import type { ConnectOptions, Live, LiveResult, Replica, ReplicaOptions, Schema } from "./index.js";

/**
 * Gives the hooks the types of your schema.
 *
 * ```ts
 * declare module "synclane/react" {
 *   interface Register { schema: typeof schema }
 * }
 * ```
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- Applications add to it.
export interface Register {}

type AppSchema = Register extends { schema: infer S extends Schema } ? S : synclane.AnySchema;
type TableName = Extract<keyof AppSchema, string>;

/** Give either a `replica` that you have opened, or the `options` for the provider to open one. */
export type ReplicaProviderProps = { children?: ReactNode } & (
  | { replica: Replica<Schema>; options?: undefined; connect?: undefined; fallback?: undefined }
  | {
      replica?: undefined;
      /** The replica is opened again when `name`, `workspace` or `user` changes, and closed on unmounting. */
      options: ReplicaOptions<Schema>;
      /** Syncs while this is given. It need not keep its identity between renders. */
      connect?: ConnectOptions;
      /** What to show until the replica is open, and in server rendering. */
      fallback?: ReactNode;
    }
);

const ReplicaContext = /* @__PURE__ */ createContext<Replica<Schema> | undefined>(undefined);

/** Gives a replica to the hooks below it. If opening or connecting fails, the error goes to the nearest error boundary. */
export function ReplicaProvider(props: ReplicaProviderProps): ReactNode {
  const [failure, setFailure] = useState<{ error: unknown }>();
  const opened = useOpened(props.options, setFailure);
  useConnection(opened, props.connect, setFailure);
  if (failure) throw failure.error;
  if (!props.replica && !props.options)
    throw new SynclaneError("invalid", "ReplicaProvider needs a replica or options");
  const value = props.replica ?? opened;
  return value ? createElement(ReplicaContext.Provider, { value }, props.children) : props.fallback;
}

/** The replica of the nearest `ReplicaProvider`. */
export function useReplica(): Replica<AppSchema> {
  const replica = useContext(ReplicaContext);
  if (!replica) throw new SynclaneError("invalid", "the hooks of synclane/react need a ReplicaProvider above them");
  return replica as Replica<AppSchema>;
}

const LOADING = { state: "loading" } as const;

/** The current result of any live query. `live` must keep its identity between renders, as by `useMemo`. */
export function useLive<T>(live: Live<T>): LiveResult<T> {
  return useSyncExternalStore(live.subscribe, live.getSnapshot, () => LOADING);
}

/** The rows of a `SELECT`. See `Replica.query`. `params` is compared by value. */
export function useQuery<Row = unknown>(
  sql: string,
  params: readonly unknown[] = [],
  options?: synclane.QueryOptions,
): LiveResult<Row[]> {
  return useWatch((replica) => replica.query<Row>(sql, params, options).watch(), [sql, params, options]);
}

/** The records that have every word of `text`, best first. See `Collection.search`. */
export function useSearch<Name extends TableName>(
  table: Name,
  text: string,
  options?: { limit?: number },
): LiveResult<synclane.Keyed<synclane.RecordOf<AppSchema[Name]>>[]>;
export function useSearch(table: TableName, text: string, options?: { limit?: number }): LiveResult<unknown> {
  return useWatch((replica) => replica.collection(table).watchSearch(text, options), [table, text, options]);
}

/** One record. Its data is `undefined` if there is none. */
export function useRecord<Name extends TableName>(
  table: Name,
  key: string,
): LiveResult<synclane.RecordOf<AppSchema[Name]> | undefined>;
export function useRecord<T extends object>(table: TableName, key: string): LiveResult<T | undefined>;
export function useRecord(table: TableName, key: string): LiveResult<unknown> {
  return useWatch((replica) => replica.collection(table).watch(key), [table, key]);
}

/** The records of a table with their keys, in the order of the keys. */
export function useRecords<Name extends TableName>(
  table: Name,
  range?: synclane.KeyRange,
): LiveResult<synclane.Keyed<synclane.RecordOf<AppSchema[Name]>>[]>;
export function useRecords<T extends object>(
  table: TableName,
  range?: synclane.KeyRange,
): LiveResult<synclane.Keyed<T>[]>;
export function useRecords(table: TableName, range?: synclane.KeyRange): LiveResult<unknown> {
  return useWatch((replica) => replica.collection(table).watchAll(range), [table, range]);
}

/** How sync stands. */
export function useStatus(): LiveResult<synclane.Status> {
  return useWatch((replica) => replica.watchStatus(), []);
}

/** The entries of the outbox that `filter` selects. By default, all that are open. */
export function useOutbox(filter?: synclane.EntryFilter): LiveResult<synclane.Entry[]> {
  return useWatch((replica) => replica.outbox.watch(filter), [filter]);
}

/** What the user may do with a record, for instance to disable a button. */
export function usePermissions(table: TableName, key: string): LiveResult<synclane.Permissions> {
  return useWatch((replica) => replica.collection(table).watchPermissions(key), [table, key]);
}

/** Browsers slow the timers of a hidden tab down to one a minute, so a lease has to outlast that. */
const RENEW_MS = 30_000;
const LEASE_MS = 90_000;

/**
 * Syncs the on-demand records of a realm while the component is mounted, and says whether they have arrived. They stay
 * for `lingerMs` afterwards, and up to 90 seconds more, so that going back to the screen costs nothing.
 */
export function useSubscription(
  table: TableName,
  key: string,
  { lingerMs = 5 * 60_000 }: { lingerMs?: number } = {},
): { loaded: boolean; error?: SynclaneError } {
  const replica = useReplica();
  const [failure, setFailure] = useState<SynclaneError>();
  useEffect(() => {
    // The subscription is renewed and never ended, because other components and tabs may hold it too.
    const renew = () => void replica.subscribe(table, key, { forMs: lingerMs + LEASE_MS }).catch(setFailure);
    renew();
    const timer = setInterval(renew, RENEW_MS);
    return () => {
      clearInterval(timer);
      setFailure(undefined);
    };
  }, [replica, table, key, lingerMs]);
  const { data, error } = useWatch((replica) => replica.watchSubscriptions(), []);
  const loaded = data?.some((other) => other.table === table && other.key === key && other.loaded) ?? false;
  return { loaded, error: failure ?? error };
}

function useWatch<T>(watch: (replica: Replica<AppSchema>) => Live<T>, inputs: unknown[]): LiveResult<T> {
  const replica = useReplica();
  return useLive(useMemo(() => watch(replica), [replica, byValue(inputs)]));
}

/** A dependency that is equal for equal values. */
function byValue(value: unknown): string {
  return JSON.stringify(value, (_, part: unknown) => (typeof part === "bigint" ? [`${part}n`] : part));
}

type Fail = (failure: { error: unknown }) => void;

function useOpened(options: ReplicaOptions<Schema> | undefined, fail: Fail): Replica<Schema> | undefined {
  const id = byValue([options?.name, options?.workspace, options?.user]);
  const apiToken = useLatestToken(options?.api, id);
  const [opened, setOpened] = useState<{ id: string; replica: Replica<Schema> }>();
  useEffect(() => {
    if (!options) return;
    let isWanted = true;
    // Strict mode runs this effect, undoes it and runs it again in one go. Waiting a moment opens the replica once.
    const opening = Promise.resolve().then(async () => {
      if (!isWanted) return;
      const replica = await openReplica({ ...options, api: options.api && { ...options.api, token: apiToken } });
      if (isWanted) setOpened({ id, replica });
      return replica;
    });
    opening.catch((error: unknown) => isWanted && fail({ error }));
    return () => {
      isWanted = false;
      setOpened(undefined);
      opening.then((replica) => replica?.close()).catch(() => {});
    };
  }, [id]);
  // The records of the last user must not show for even one render under the next.
  return opened?.id === id ? opened.replica : undefined;
}

function useConnection(replica: Replica<Schema> | undefined, options: ConnectOptions | undefined, fail: Fail): void {
  const token = useLatestToken(
    options,
    useMemo(() => ({}), [replica, String(options?.url)]),
  );
  useEffect(() => {
    if (!replica || !options) return;
    replica.connect({ ...options, token }).catch((error: SynclaneError) => error.kind === "invalid" && fail({ error }));
    return () => void replica.disconnect().catch(() => {});
  }, [replica, byValue([options, token !== undefined])]);
}

/**
 * A token source that calls that of the latest render, which may close over newer state. It stops following when
 * `owner` changes, so that a replica which is being closed is never given the token for the next one.
 */
function useLatestToken(options: ConnectOptions | undefined, owner: unknown): synclane.TokenSource | undefined {
  const latest = useMemo(() => ({ token: options?.token }), [owner]);
  useEffect(() => {
    latest.token = options?.token;
  });
  return options?.token && ((request) => latest.token?.(request));
}
