import type { AnyDataModel, GenericDataModel, GenericMutationCtx, UserIdentity } from "convex/server";
import { Reader } from "./model/reader.js";
import { Schema, type SyncSchema } from "./model/schema.js";
import type { Validate } from "./plan/draft.js";
import type { Retention } from "./storage/retention.js";
import type { Doc, MutationCtx } from "./storage/tables.js";

const DAY = 24 * 60 * 60 * 1000;

/** A record as `JSON.parse` gives it. */
export type JsonRecord = Record<string, unknown>;

/** The latest state of a record. */
export interface AppliedRecord {
  workspace: string;
  table: string;
  key: string;
  project?: string;
  version: number;
  /** The record, or none if it is deleted. Integers above 2^53 are rounded. */
  record?: JsonRecord;
  /** The record as it was written. */
  json?: string;
}

/** The application's code for one synced table. */
export interface TableHooks<M extends GenericDataModel = AnyDataModel> {
  /** Sees each record as a write would leave it, and rejects the write by giving a reason. */
  validate?: (record: JsonRecord) => string | undefined;
  /**
   * Sees the latest state of each record that changed, in log order: in the transaction
   * of the push while that has room, and otherwise in scheduled steps right after.
   * It must not throw. Refuse records in `validate`.
   */
  apply?: (ctx: GenericMutationCtx<M>, applied: AppliedRecord) => Promise<void>;
}

export interface Options<M extends GenericDataModel = AnyDataModel> {
  /** The tables, references and conflict policies. By default, those that a gateway brings. */
  schema?: SyncSchema;
  /** Hooks, by the name of the synced table. */
  hooks?: Record<string, TableHooks<M>>;
  /** What the cron keeps, and the least that an owner's compaction does. */
  retention?: Partial<Retention>;
  /** The user that an identity stands for. By default its subject. */
  userId?: (identity: UserIdentity) => string;
}

/** Checked options. */
export interface Settings {
  schema?: Schema;
  retention: Retention;
  userId: (identity: UserIdentity) => string;
  validate: Validate;
  /** The tables that have an `apply` hook. */
  mirrors: string;
  apply: (ctx: MutationCtx, record: Doc<"synclaneRecords">) => Promise<void>;
}

export function settle<M extends GenericDataModel>(options: Options<M>): Settings {
  const schema = options.schema && new Schema(new Reader(options.schema, "the schema"));
  const hooks = new Map(Object.entries(options.hooks ?? {}));
  for (const table of hooks.keys()) schema?.checkTable(table);
  const given = new Reader(options.retention ?? {}, "retention");
  const period = (name: keyof Retention, days: number): number =>
    options.retention?.[name] === undefined ? days * DAY : given.count(name);
  return {
    schema,
    retention: {
      retentionMs: period("retentionMs", 30),
      deviceExpiryMs: period("deviceExpiryMs", 90),
      receiptRetentionMs: period("receiptRetentionMs", 365),
    },
    userId: options.userId ?? ((identity) => identity.subject),
    validate: (table, payload) => hooks.get(table)?.validate?.(JSON.parse(payload) as JsonRecord),
    mirrors: [...hooks.keys()]
      .filter((table) => hooks.get(table)?.apply)
      .sort()
      .join(" "),
    apply: async (ctx, { workspace, table, key, project, version, payload: json }) => {
      const apply = hooks.get(table)?.apply;
      if (!apply) return;
      const record = json === undefined ? undefined : (JSON.parse(json) as JsonRecord);
      await apply(ctx, { workspace, table, key, project, version, record, json });
    },
  };
}
