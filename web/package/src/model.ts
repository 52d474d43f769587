// The data that a replica reports. These are the JSON forms of the Rust types of the same names.
// Times are milliseconds since 1970.

import type { Problem } from "./errors.js";
import type { Json, JsonObject } from "./json.js";

/** Who gets a field that two devices changed at once. */
export type ConflictPolicy = "lww" | "server_wins" | "client_wins" | "manual";

/** Which part of its workspace a replica holds. `{}` is all of it. */
export interface Filter {
  /** Only these tables. */
  tables?: readonly string[];
  /** Only this project. New records belong to it. */
  project?: string;
}

/** How a write is queued and judged. */
export interface WriteOptions {
  /** Settles a conflict by this policy, whatever the schema says. */
  policy?: ConflictPolicy;
  /** Higher leaves the outbox first. */
  priority?: number;
  /** The project that a new record belongs to. */
  project?: string;
  /** Holds the write back until the server has settled these entries of the outbox. */
  after?: readonly number[];
}

/** A part of a table, in the order of the keys' bytes. */
export interface KeyRange {
  /** Only the keys after this one. */
  after?: string;
  limit?: number;
}

/** A part of a list. */
export interface Paging {
  skip?: number;
  limit?: number;
}

/** How sync stands. It is the same in every tab. */
export interface Status {
  readonly connection: "disconnected" | "syncing" | "live" | "offline" | "unauthorized" | "failing";
  /** What last went wrong, until it goes right again. */
  readonly problem?: Problem;
  /** The entries of the outbox that the server has not settled yet. */
  readonly pending: number;
  /** Those of them that have been sent and have no answer yet. */
  readonly inFlight: number;
  /** The entries that failed, and wait to be retried or discarded. */
  readonly failed: number;
  /** The entries that are in conflict, or held back by one. */
  readonly conflicts: number;
  /** The records that the server has lost and this device keeps. */
  readonly missing: number;
  /** The realms that the user has gained or subscribed to, and whose records are yet to arrive. */
  readonly loadingRealms: number;
  /** Whether writes are refused because the outbox is at its limit. */
  readonly outboxFull: boolean;
  /** The version up to which the server's log is in the replica. */
  readonly cursor: number;
  /** The server's latest version when it was last heard from. */
  readonly head?: number;
  /** How many versions the replica is known to be behind. */
  readonly lag: number;
  /** The scan that is under way or due. A new replica has one until its first sync is complete. */
  readonly scan?: ScanProgress;
  /** When a run of sync last ended well. */
  readonly syncedAt?: number;
  /** Whether the replica has all that it knows the server to have, and nothing is pending. */
  readonly isSynced: boolean;
  /** Whether entries wait for the application to retry, discard or resolve them. */
  readonly needsDecision: boolean;
  /** All of this as one state and one line of English, for an indicator. */
  readonly summary: Summary;
  /** Where the replica is kept. One in `memory` is gone when the page is. */
  readonly storage: "opfs" | "memory";
  /** Whether the browser has promised not to evict the replica. See `Replica.persist`. */
  readonly persisted: boolean;
}

/** How sync stands, as an application can show it. */
export interface Summary {
  /** Of those that are true, the first. `synced` means connected, up to date, and with no write left to send. */
  readonly state: "needs_attention" | "unauthorized" | "failing" | "offline" | "syncing" | "synced";
  /** Such as "Offline, 3 changes waiting". */
  readonly text: string;
}

/** A difference to a counter or a set. */
export interface Delta {
  readonly add?: number | bigint;
  readonly insert?: readonly Json[];
  readonly remove?: readonly Json[];
}

/** Why a replica reads the server's records from the start. */
export type ScanReason = "first_sync" | "compacted" | "restored" | "filter_changed" | "repair" | "rules_changed";

/** How far a scan has come. It is complete when `cursor` reaches `head`. */
export interface ScanProgress {
  readonly reason: ScanReason;
  readonly changes: number;
  readonly cursor: number;
  readonly head: number;
}

/** One sync, or a few busy seconds of a live connection. */
export interface Run {
  readonly startedAt: number;
  readonly endedAt: number;
  readonly pushed: number;
  readonly pulled: number;
  /** What cut it short. */
  readonly problem?: Problem;
}

/** Where an entry of the outbox stands. The last four are history. */
export type EntryState =
  "pending" | "in_flight" | "sent" | "failed" | "conflict" | "confirmed" | "superseded" | "discarded" | "cancelled";

/** What an entry does, with the values that were written. */
export type Action =
  | { readonly operation: "put"; readonly table: string; readonly key: string; readonly payload: JsonObject }
  | {
      readonly operation: "patch";
      readonly table: string;
      readonly key: string;
      readonly payload: JsonObject;
      readonly unset?: readonly string[];
      readonly deltas?: Readonly<Record<string, Delta>>;
    }
  | { readonly operation: "delete"; readonly table: string; readonly key: string }
  | { readonly operation: "call"; readonly method: string; readonly path: string; readonly body?: Json };

/** A write or a call in the outbox, with all that has become of it. */
export type Entry = Action & {
  readonly id: number;
  readonly state: EntryState;
  /** Its idempotency key. */
  readonly opId: string;
  /** The transaction that it is part of. */
  readonly groupId?: string;
  /** Whether it waits for the server to take another entry. */
  readonly blocked: boolean;
  /** How often the server has erred on it. Being offline does not count. */
  readonly attempts: number;
  /** When it will be tried again, if it is backing off. */
  readonly retryAt?: number;
  /** What last went wrong, or why it lost. */
  readonly reason?: string;
  /** The same for programs, such as `VALIDATION_ERROR`. */
  readonly errorCode?: string;
  /** The fields that lost or are contested. */
  readonly lostFields?: readonly string[];
  /** Where it lost, the record that the server had instead. */
  readonly theirs?: JsonObject;
  /** The version that the server logged it as. */
  readonly version?: number;
  /** For a call, the last answer, with the first 64 KiB of its body. */
  readonly response?: { readonly status: number; readonly body: string };
  readonly createdAt: number;
  readonly settledAt?: number;
};

/** Selects entries of the outbox. */
export interface EntryFilter {
  /** By default `open`: all that is under way or needs a decision. */
  which?: "open" | "needing_decision" | "history" | "lost" | "all";
  /** Only entries in these states. */
  states?: readonly EntryState[];
  /** Only entries after the one with this id. */
  after?: number;
  limit?: number;
  newestFirst?: boolean;
}

/** How a write, a transaction or a call ended. */
export interface Settlement {
  /** Whether the server has all of it. If not, `entries` say what lost or failed, and why. */
  readonly confirmed: boolean;
  readonly entries: readonly Entry[];
}

/** Local writes to one record that were contested under the `manual` policy. */
export interface Conflict {
  readonly table: string;
  readonly key: string;
  /** The ids of the contested entries, oldest first. */
  readonly entries: readonly number[];
  /** The record before them, or null if it was created here. */
  readonly base: JsonObject | null;
  /** The record as they left it, or null if they deleted it. */
  readonly mine: JsonObject | null;
  /** The record as the server has it, or null if it is deleted there. */
  readonly theirs: JsonObject | null;
  /** Each field that either side changed. */
  readonly fields: readonly {
    readonly name: string;
    readonly base?: Json;
    readonly mine?: Json;
    readonly theirs?: Json;
    /** Whether both sides changed it, to different values. */
    readonly contested: boolean;
  }[];
}

/** A record that the server has lost, or has an older version of. */
export interface MissingRecord {
  readonly table: string;
  readonly key: string;
  /** The record as this device had it. */
  readonly payload: JsonObject;
  /** What the server has under the key now. */
  readonly theirs?: JsonObject;
  readonly foundAt: number;
}

/** What a user may do in a workspace or a realm. */
export type Role = "viewer" | "editor" | "owner";

/** What the replica's user may do with a record, as far as the device can tell. The server has the last word. */
export interface Permissions {
  /** The record that starts its realm, unless it is private or belongs to the whole workspace. */
  readonly realm?: { readonly table: string; readonly key: string };
  /** The user's role in that realm, or else in the workspace, once the device knows it. */
  readonly role?: Role;
  readonly canEdit: boolean;
  readonly canDelete: boolean;
  /** Whether they may change who has a role in its realm. */
  readonly canShare: boolean;
}

/** A realm whose on-demand records the replica syncs, named by its first record. */
export interface RealmSubscription {
  readonly table: string;
  readonly key: string;
  /** When it ends, unless it lasts until the application unsubscribes. */
  readonly until?: number;
  /** Whether its records have arrived, or a sync has shown that the user may read none. */
  readonly loaded: boolean;
}

/** How the confirmed records of a replica compare with the server's. */
export interface Verification {
  readonly matching: number;
  /** How many differ only because one side has changed since the other was read. */
  readonly behind: number;
  /** How many differ although they should not. */
  readonly differing: number;
  /** The first thousand of those. */
  readonly differences: readonly {
    readonly table: string;
    readonly key: string;
    readonly local?: JsonObject;
    readonly remote?: JsonObject;
  }[];
  /** Whether the server has been restored from a backup since the last sync. */
  readonly restored: boolean;
}

/** Something that the replica did, for logs and notifications. Later versions may add types. */
export type SyncEvent =
  | { readonly type: "captured"; readonly entry: number }
  | { readonly type: "push_started"; readonly entries: number }
  | { readonly type: "push_finished"; readonly entries: number; readonly taken: number }
  | { readonly type: "pull_applied"; readonly changes: number; readonly cursor: number }
  | { readonly type: "lost" | "conflict" | "failed"; readonly entry: Entry }
  | { readonly type: "retry"; readonly entry: number | null; readonly waitMs: number; readonly error: Problem }
  | { readonly type: "error"; readonly error: Problem }
  | { readonly type: "outbox_full"; readonly limit: number }
  | { readonly type: "scan_started"; readonly reason: ScanReason }
  | { readonly type: "scan_progressed"; readonly progress: ScanProgress }
  | { readonly type: "scan_finished"; readonly changes: number }
  /** The user gained, lost (`null`) or has another role in the realm that this record starts. */
  | { readonly type: "access_changed"; readonly table: string; readonly key: string; readonly role: Role | null }
  | { readonly type: "statistics"; readonly run: Run }
  | { readonly type: "missed"; readonly events: number };
