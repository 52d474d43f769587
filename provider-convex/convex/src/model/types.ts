import type { ErrorCode, SyncError } from "./errors.js";
import { withRaw } from "./json.js";
import { byteLength, escapedLength } from "./text.js";

export const POLICIES = ["lww", "server_wins", "client_wins", "manual"] as const;
/** What settles a write against another device's write that its author had not seen. */
export type Policy = (typeof POLICIES)[number];

export const ROLES = ["viewer", "editor", "owner"] as const;
/** A viewer reads, an editor also writes, an owner also compacts and manages members. */
export type Role = (typeof ROLES)[number];

export interface Stamp {
  deviceId: string;
  opId: string;
  hlc: string;
  clock: number;
}

export interface Scope {
  workspace: string;
  project?: string;
}

export interface RecordKey {
  table: string;
  key: string;
}

export interface Operation extends RecordKey {
  kind: "put" | "patch" | "delete";
  /** JSON text. */
  payload?: string;
  unset: string[];
  stamp: Stamp;
  baseVersion: number;
  policy?: Policy;
  group?: string;
  project?: string;
  /** Why the operation is refused whatever is stored. */
  refusal?: SyncError;
}

export interface Change extends RecordKey {
  version: number;
  /** JSON text; none for a tombstone. */
  payload?: string;
  stamp: Stamp;
  project?: string;
  group?: string;
  /** A JSON array of names. There may be more than a Convex array holds. */
  changedFields?: string;
  committedAt?: number;
  user?: string;
}

export interface Receipt extends RecordKey {
  opId: string;
  status: "applied" | "superseded" | "conflict";
  version: number;
  lostFields: string[];
}

export interface OpResult {
  opId: string;
  status: Receipt["status"] | "duplicate" | "rejected";
  serverVersion?: number;
  error?: string;
  errorCode?: ErrorCode;
  lostFields?: string[];
  current?: Change;
  heldBy?: string;
}

/** One string for a record. Such strings sort as the pairs do, since `/` is below all of a table name. */
export function idOf({ table, key }: RecordKey): string {
  return `${table}/${key}`;
}

export function keyOf(id: string): RecordKey {
  const slash = id.indexOf("/");
  return { table: id.slice(0, slash), key: id.slice(slash + 1) };
}

/** A record's id with control characters escaped, for messages. */
export function shown(id: string): string {
  return JSON.stringify(id.slice(0, 600)).slice(1, -1);
}

export function covers(scope: Pick<Scope, "project">, project: string | undefined): boolean {
  return scope.project === undefined || scope.project === project;
}

/** What an operation counts toward the bytes of a batch. */
export function operationSize(op: Operation): number {
  return op.unset.reduce((bytes, name) => bytes + escapedLength(name) + 3, 128 + sharedSize(op));
}

/** What a change counts toward the bytes of a page: no less than its JSON has. */
export function changeSize(change: Change): number {
  const names = JSON.parse(change.changedFields ?? "[]") as string[];
  const rest = 256 + sharedSize(change) + escapedLength(change.user);
  return names.reduce((bytes, name) => bytes + escapedLength(name) + 3, rest);
}

function sharedSize({ table, key, payload, stamp, group, project }: Operation | Change): number {
  const texts = [table, key, stamp.deviceId, stamp.opId, stamp.hlc, group, project];
  return texts.reduce((bytes, text) => bytes + escapedLength(text), byteLength(payload ?? ""));
}

export function changeJson(change: Change): string {
  const plain = {
    serverVersion: change.version,
    tableName: change.table,
    pk: change.key,
    op: change.payload === undefined ? "delete" : "put",
    stamp: change.stamp,
    projectId: change.project,
    groupId: change.group,
    committedAt: change.committedAt,
    userId: change.user,
  };
  return withRaw(plain, { payload: change.payload, changedFields: change.changedFields });
}

export function resultJson({ current, lostFields, ...rest }: OpResult): string {
  const plain = {
    ...rest,
    success: rest.status !== "conflict" && rest.status !== "rejected",
    lostFields: lostFields?.length ? lostFields : undefined,
  };
  return withRaw(plain, { current: current && changeJson(current) });
}
