import type { ErrorCode, SyncError } from "./errors.js";
import { jsonWithRawMembers } from "./json.js";
import { byteLength, escapedLength } from "./text.js";

export const POLICIES = ["lww", "server_wins", "client_wins", "manual"] as const;
/** How to resolve a conflict between a write and another device's write that its author had not seen. */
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
  /** Set if the operation is invalid in itself, regardless of what is stored. */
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

/**
 * A record's id, `table/key`. Ids sort by table and then key, because `/` sorts before any character of a
 * table name.
 */
export function idOf({ table, key }: RecordKey): string {
  return `${table}/${key}`;
}

export function keyOf(id: string): RecordKey {
  const slash = id.indexOf("/");
  return { table: id.slice(0, slash), key: id.slice(slash + 1) };
}

/** A record's id with control characters escaped, for messages. */
export function escapeId(id: string): string {
  return JSON.stringify(id.slice(0, 600)).slice(1, -1);
}

export function scopeCovers(scope: Pick<Scope, "project">, project: string | undefined): boolean {
  return scope.project === undefined || scope.project === project;
}

/** The size that an operation counts toward the byte limit of a batch. */
export function operationSize(op: Operation): number {
  return op.unset.reduce((bytes, name) => bytes + escapedLength(name) + 3, 128 + sharedSize(op));
}

/** The size that a change counts toward the byte limit of a page. It is at least the length of its JSON. */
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
  return jsonWithRawMembers(plain, { payload: change.payload, changedFields: change.changedFields });
}

export function resultJson({ current, lostFields, ...rest }: OpResult): string {
  const plain = {
    ...rest,
    success: rest.status !== "conflict" && rest.status !== "rejected",
    lostFields: lostFields?.length ? lostFields : undefined,
  };
  return jsonWithRawMembers(plain, { current: current && changeJson(current) });
}
