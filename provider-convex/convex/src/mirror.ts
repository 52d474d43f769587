// Keeps one of the application's own typed tables equal to a synced table.

import { defineTable } from "convex/server";
import type { GenericDataModel, GenericMutationCtx, TableDefinition } from "convex/server";
import { type GenericValidator, getConvexSize, type ObjectType, v, type Value, type VObject } from "convex/values";
import { MIB } from "./model/limits.js";
import { isUnicode } from "./model/text.js";
import type { JsonRecord, TableHooks } from "./options.js";

const INDEX = "by_synclane_key";
const IDENTITY = { workspace: v.string(), key: v.string() };

/** Like `defineTable`, with the fields `workspace` and `key` added, and an index `by_synclane_key` on them. */
export function mirrorTable<Fields extends Record<string, GenericValidator>>(fields: Fields): MirrorTable<Fields> {
  const columns = { ...fields, ...IDENTITY } as typeof IDENTITY;
  return defineTable(columns).index(INDEX, ["workspace", "key"]) as unknown as MirrorTable<Fields>;
}

type MirrorTable<Fields extends Record<string, GenericValidator>> = TableDefinition<
  VObject<ObjectType<Fields & typeof IDENTITY>, Fields & typeof IDENTITY>,
  { [INDEX]: ["workspace", "key", "_creationTime"] }
>;

type FieldsOf<Table> = Table extends { validator: { type: infer Row } }
  ? Exclude<keyof Row, "workspace" | "key">
  : never;

/**
 * Hooks that copy each record into `table`, a `mirrorTable` of the application's `schema`.
 * `fields` names the record's field for each column that is called otherwise. Fields
 * with no column are left out, and a record that does not fit the columns is rejected.
 */
export function mirror<
  Tables extends Record<string, TableDefinition>,
  Name extends keyof Tables & string,
  M extends GenericDataModel,
>(
  schema: { tables: Tables },
  table: Name,
  fields: Partial<Record<FieldsOf<Tables[Name]>, string>> = {},
): TableHooks<M> {
  const definition = schema.tables[table]?.validator as GenericValidator | undefined;
  if (definition?.kind !== "object" || !Object.keys(IDENTITY).every((name) => name in definition.fields)) {
    throw new Error(`${table} must be defined with mirrorTable`);
  }
  const renamed = new Map<string, string | undefined>(Object.entries(fields));
  const columns = Object.entries(definition.fields as Record<string, GenericValidator>)
    .filter(([column]) => !Object.hasOwn(IDENTITY, column))
    .map(([column, type]) => ({ column, type, field: renamed.get(column) ?? column }));

  /** Converts a record to a row, or returns the reason why it does not fit the columns. */
  function rowOf(record: JsonRecord): Record<string, Value> | string {
    const row: Record<string, Value> = {};
    for (const { column, type, field } of columns) {
      const value = Object.hasOwn(record, field) ? record[field] : undefined;
      if (value !== undefined && fits(type, value) && isStorable(value, 1)) row[column] = value as Value;
      // Rust writes `None` as `null`, where Convex leaves an optional field out.
      else if (type.isOptional !== "optional" || (value !== undefined && value !== null)) {
        return `the field ${JSON.stringify(field)} ${value === undefined ? "is missing" : `must be a storable ${type.kind}`}`;
      }
    }
    return getConvexSize(row) > MIB - 2048 ? "it is too large for a Convex document" : row;
  }

  return {
    validate: (record) => {
      const row = rowOf(record);
      return typeof row === "string" ? row : undefined;
    },
    apply: async (context, { workspace, key, record }) => {
      const { db } = context as unknown as GenericMutationCtx<Mirrored>;
      const old = await db
        .query(table as string)
        .withIndex(INDEX, (q) => q.eq("workspace", workspace).eq("key", key))
        .first();
      const row = record && rowOf(record);
      // Only a record from before the hook, or before a change of the columns, can fail here.
      if (typeof row === "string") console.warn(`synclane: ${JSON.stringify(key)} is not mirrored to ${table}: ${row}`);
      if (typeof row !== "object") {
        if (old) await db.delete(old._id as never);
      } else if (old) {
        await db.replace(old._id as never, { ...row, workspace, key });
      } else {
        await db.insert(table as string, { ...row, workspace, key });
      }
    },
  };
}

type Mirrored = Record<
  string,
  {
    document: Record<string, Value>;
    fieldPaths: string;
    indexes: { [INDEX]: ["workspace", "key", "_creationTime"] };
    searchIndexes: Record<string, never>;
    vectorIndexes: Record<string, never>;
  }
>;

/** Whether a JSON value matches a Convex validator. JSON never matches an id, an `int64` or bytes. */
function fits(type: GenericValidator, value: unknown): boolean {
  switch (type.kind) {
    case "any":
      return true;
    case "null":
      return value === null;
    case "float64":
      return typeof value === "number";
    case "string":
    case "boolean":
      return typeof value === type.kind;
    case "literal":
      return value === type.value;
    case "union":
      return type.members.some((member: GenericValidator) => fits(member, value));
    case "array":
      return Array.isArray(value) && value.every((item) => fits(type.element as GenericValidator, item));
    case "record":
      return (
        isObject(value) && Object.entries(value).every(([name, item]) => fits(type.key, name) && fits(type.value, item))
      );
    case "object": {
      const members = new Map(Object.entries(type.fields as Record<string, GenericValidator>));
      return (
        isObject(value) &&
        Object.keys(value).every((name) => members.has(name)) &&
        [...members].every(([name, member]) =>
          Object.hasOwn(value, name) ? fits(member, value[name]) : member.isOptional === "optional",
        )
      );
    }
    default:
      return false;
  }
}

/** Whether a value at `depth` in a document is within Convex's limits on size, names and nesting. */
function isStorable(value: unknown, depth: number): boolean {
  if (typeof value === "string") return isUnicode(value);
  if (typeof value !== "object" || value === null) return true;
  const isShaped = Array.isArray(value)
    ? value.length <= 8192
    : Object.keys(value).length <= 1024 && Object.keys(value).every((name) => /^(?![$_])[ -~]{1,1024}$/.test(name));
  return isShaped && depth < 16 && Object.values(value).every((item) => isStorable(item, depth + 1));
}

function isObject(value: unknown): value is JsonRecord {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
