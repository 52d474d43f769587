// Requests, in the JSON of Synclane's HTTP protocol.

import { invalid } from "./errors.js";
import { fieldsOf, splitContainer } from "./json.js";
import { checkAtMost, checkTableName, LIMITS } from "./limits.js";
import { Reader } from "./reader.js";
import { type Operation, operationSize, POLICIES, type Scope } from "./types.js";

export interface PushRequest {
  scope: Scope;
  ops: Operation[];
  user?: string;
}

export interface PullRequest {
  scope: Scope;
  cursor: number;
  limit: number;
  /** Empty for all. */
  tables: ReadonlySet<string>;
  latestOnly: boolean;
  checkpoint?: string;
}

export function readScope(request: Reader): Scope {
  const scope = request.object("scope");
  return { workspace: scope.id("workspaceId"), project: scope.maybe("id", "projectId") };
}

/** Reads a push. `text` is the JSON that `request` was parsed from, which has the payloads' exact text. */
export function readPush(request: Reader, text: string): PushRequest {
  const [scope, user, list] = [readScope(request), request.maybe("id", "userId"), request.list("ops")];
  checkAtMost("the batch", list.length, LIMITS.batchOps, "operations");
  const texts = splitContainer(fieldsOf(text).get("ops")?.value ?? "[]");
  const refusals = request.maybe("object", "refusals");
  const ops = list.map((value, at) => {
    const op = readOperation(new Reader(value, "an operation"), texts[at]);
    const reason = refusals?.maybe("text", String(at));
    return reason === undefined ? op : { ...op, refusal: invalid(reason) };
  });
  const bytes = ops.reduce((sum, op) => sum + operationSize(op), 0);
  checkAtMost("the batch", bytes, LIMITS.batchBytes, "bytes");
  return { scope, ops, user };
}

export function readOperation(op: Reader, text: string | undefined): Operation {
  const stamp = op.object("stamp");
  return {
    table: op.text("tableName"),
    key: op.text("pk"),
    kind: op.oneOf("operation", ["put", "patch", "delete"]),
    payload: op.has("payload") ? fieldsOf(text).get("payload")?.value : undefined,
    unset: op.maybe("texts", "unset") ?? [],
    stamp: {
      deviceId: stamp.text("deviceId"),
      opId: stamp.text("opId"),
      hlc: stamp.text("hlc"),
      clock: stamp.count("clock"),
    },
    baseVersion: op.maybe("count", "baseVersion"),
    seenVersion: op.maybe("count", "seenVersion"),
    policy: op.has("onConflict") ? op.oneOf("onConflict", POLICIES) : undefined,
    group: op.maybe("text", "groupId"),
    project: op.maybe("text", "projectId"),
  };
}

export function readPull(request: Reader): PullRequest {
  const scope = readScope(request);
  const tables = request.maybe("texts", "tables") ?? [];
  checkAtMost("the table filter", tables.length, 1000, "tables");
  tables.forEach(checkTableName);
  return {
    scope,
    cursor: request.count("cursor"),
    limit: Math.max(1, Math.min(request.maybe("count", "limit") ?? 1000, LIMITS.pageChanges)),
    tables: new Set(tables),
    latestOnly: request.maybe("flag", "latestOnly") ?? false,
    checkpoint: request.maybe("text", "checkpoint"),
  };
}
