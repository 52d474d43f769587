// Whether a user may make a write (guarantee P19), as `synclane_core::permission` decides it.

import { type Member, rank } from "../model/access.js";
import { quoted, SyncError } from "../model/errors.js";
import { type Fields, fieldsOf, haveSameField } from "../model/json.js";
import { grantsOf, userIn } from "../model/placement.js";
import type { AccessRules } from "../model/rules.js";
import type { Schema } from "../model/schema.js";
import { escapeId, idOf, type RecordKey, type Role } from "../model/types.js";

export interface MemberWrite {
  member: Member;
  record: RecordKey;
  /** The record before the write, if it exists. */
  before?: string;
  /** The record after the write, unless it is deleted. */
  after?: string;
  /** The lower of the member's roles where the record is, and where it is afterwards. */
  role?: Role;
  /** Whether those are two realms. */
  moves: boolean;
}

/** Throws the rule that the write breaks, if it breaks one. */
export function checkPermission(schema: Schema, write: MemberWrite): void {
  const rule = brokenRule(schema, write);
  if (rule !== undefined) throw mayNotWrite(write.member, write.record, rule);
}

export function mayNotWrite({ user }: Member, record: RecordKey, rule: string): SyncError {
  return new SyncError("forbidden", `${quoted(user)} may not write ${escapeId(idOf(record))}: ${rule}`);
}

function brokenRule(schema: Schema, write: MemberWrite): string | undefined {
  const { member, record, before, after, role, moves } = write;
  if (member.role === "viewer") return "a viewer of the workspace writes nothing";
  const rules = schema.rulesOf(record.table);
  const [grantedBefore, grantedAfter] = [grantsOf(schema, record.table, before), grantsOf(schema, record.table, after)];
  const [isDelete, isFirstRecord] = [after === undefined, rules.realm === "own"];
  const grantsToThemAlone = grantedBefore.length > 0 && grantedBefore.every(({ user }) => user === member.user);
  if (isDelete && !isFirstRecord && grantsToThemAlone) return undefined;

  const needed = rules.write ?? "editor";
  if (needed === "none") return "only the server writes this table";
  if (rank(role) < rank(needed)) {
    const realms = moves ? "both realms" : "its realm";
    return `that takes an ${needed} of ${rules.realm ? realms : "the workspace"}`;
  }
  if (role !== "owner") {
    if (isFirstRecord && isDelete) return "only an owner may delete a realm";
    if (JSON.stringify(grantedBefore) !== JSON.stringify(grantedAfter) || (moves && grantedAfter.length > 0)) {
      return "only an owner of the realm may change who has a role";
    }
  }
  return brokenFieldRule(rules, write);
}

function brokenFieldRule({ author, read_only }: AccessRules, write: MemberWrite): string | undefined {
  if (author === undefined && !read_only) return undefined;
  const [before, after] = [fieldsOf(write.before), fieldsOf(write.after)];
  // A typed client writes `null` for a field that has no value.
  const isUnset = (name: string) => [before, after].every((fields) => (fields.get(name)?.value ?? "null") === "null");
  const isChanged = (name: string) =>
    write.after !== undefined && !haveSameField(before, after, name) && !isUnset(name);
  const field = read_only?.find(isChanged);
  if (field !== undefined) return `only the server sets the field ${quoted(field)}`;
  if (author === undefined) return undefined;

  const isAuthor = (fields: Fields) => userIn(fields, author) === write.member.user;
  if (write.before === undefined) {
    return write.after === undefined || isAuthor(after)
      ? undefined
      : `the field ${quoted(author)} must name its author`;
  }
  if (isChanged(author)) return `the field ${quoted(author)} never changes`;
  return write.role === "owner" || isAuthor(before) ? undefined : "only its author or an owner may";
}
