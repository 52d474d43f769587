// A group may move a record to another parent and delete the old one. If the move loses, the
// cascade would take a record that the author meant to keep, so the group is rejected (P20).

import { fieldsOf, joinFields, withFieldsFrom } from "../model/json.js";
import type { Schema } from "../model/schema.js";
import { escapeId, idOf, type Operation, type OpResult } from "../model/types.js";
import { invalid } from "../model/errors.js";
import { rejected } from "./results.js";

/** A record that a cascade deleted, and that an operation of the same unit also writes. */
export interface DeletedChild {
  deletedBy: Operation;
  /** The record through which the cascade reached it. */
  parent: string;
  /** Its payload when it was deleted. */
  payload: string | undefined;
}

/** Finds a delete that cascaded to a record whose move lost. Returns that delete and its rejection. */
export function findLostMove(
  schema: Schema,
  judged: [Operation, OpResult][],
  deleted: ReadonlyMap<string, DeletedChild>,
): [Operation, OpResult] | undefined {
  for (const [op, { status, lostFields = [] }] of judged) {
    const child = deleted.get(idOf(op));
    const hasLost = op.kind === "put" ? status === "superseded" : op.kind === "patch" && lostFields.length > 0;
    if (!child || !hasLost || parentsAfter(schema, op, lostFields, child.payload).includes(child.parent)) continue;
    const [root, record, parent] = [escapeId(idOf(child.deletedBy)), escapeId(idOf(op)), escapeId(child.parent)];
    const reason = `deleting ${root} would also delete ${record}, whose move away from ${parent} lost to another write`;
    return [child.deletedBy, { ...rejected(child.deletedBy.stamp.opId, invalid(reason)), errorCode: "CONFLICT" }];
  }
  return undefined;
}

/** The parents that the record `payload` would have after a put, or after the fields `names` of a patch. */
export function parentsAfter(schema: Schema, op: Operation, names: string[], payload: string | undefined): string[] {
  return schema.parents(op.table, recordAfter(op, names, payload));
}

/** What the record `payload` would be after a put, or after the fields `names` of a patch. */
export function recordAfter(op: Operation, names: string[], payload: string | undefined): string | undefined {
  return op.kind === "put" ? op.payload : joinFields(withFieldsFrom(fieldsOf(payload), fieldsOf(op.payload), names));
}
