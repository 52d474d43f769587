// The declaration of tables, from which the types of collections follow.

import { ignore } from "./async.js";
import { invalid } from "./errors.js";
import type { JsonObject } from "./json.js";
import type { ConflictPolicy } from "./model.js";

/** A validator of any library that implements Standard Schema, such as Zod, Valibot or ArkType. */
export interface Validator<Input = unknown, Output = Input> {
  readonly "~standard": {
    readonly version: 1;
    readonly validate: (value: unknown) => Validation<Output> | Promise<Validation<Output>>;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

type Validation<T> = { readonly value: T; readonly issues?: undefined } | { readonly issues: readonly Issue[] };

interface Issue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

/** What the engine needs to know of a table. Give the server the same in its schema. */
export interface TableOptions {
  /** The fields that hold the key of a parent, each with the parent's table. Deleting a parent deletes its children. */
  references?: Readonly<Record<string, string>>;
  /** Lists of fields to index on the device. Each of these fields becomes a column in SQL. */
  indexes?: readonly (readonly string[])[];
  /** The default policy of this table's writes. By default `lww`. */
  onConflict?: ConflictPolicy;
  /** Higher leaves the outbox first. */
  priority?: number;
}

/** A table whose records are `T`s, and whose `put` takes an `Input`. Make one with `table`. */
export interface Table<T = JsonObject, Input = T> extends TableOptions {
  readonly validator?: Validator<Input, T>;
}

/** The tables of a replica, by name. */
export type Schema = Readonly<Record<string, Table<object, object>>>;

/** The schema of a replica that was opened without one: any table, with any records. */
export type AnySchema = Readonly<Record<string, Table>>;

/** The type of a table's records. */
export type RecordOf<T> = T extends Table<infer Output, unknown> ? Output : never;

/** The type that a table's `put` takes. It differs from `RecordOf` if the validator fills in defaults. */
export type InputOf<T> = T extends Table<unknown, infer Input> ? Input : never;

/**
 * Declares a table, with a validator or only with a type.
 *
 * ```ts
 * const schema = {
 *   lists: table<{ name: string }>(),
 *   tasks: table(z.object({ list: z.string(), title: z.string() }), { references: { list: "lists" } }),
 * };
 * ```
 */
export function table<T extends object, Input extends object = T>(
  validator: Validator<Input, T>,
  options?: TableOptions,
): Table<T, Input>;
export function table<T extends object = JsonObject>(options?: TableOptions): Table<T>;
export function table(first: Validator | TableOptions = {}, options?: TableOptions): Table<unknown> {
  return "~standard" in first ? { ...options, validator: first } : first;
}

/** The schema as the engine takes it. A misspelled option is passed on, for the engine to refuse. */
export function engineSchema(schema: Schema): { tables: Record<string, object> } {
  const tables = Object.keys(schema)
    .sort()
    .map((name): [string, object] => {
      const declared: unknown = schema[name];
      if (typeof declared !== "object" || declared === null || "~standard" in declared) {
        throw invalid(`the table "${name}" of the schema must be declared with table()`);
      }
      const { onConflict, ...options } = declared as Table;
      return [name, { ...options, on_conflict: onConflict, validator: undefined }];
    });
  return { tables: Object.fromEntries(tables) };
}

/** Returns the validator's output, or throws its issues. */
export function validate(validator: Validator, record: unknown, what: string): unknown {
  const result = validator["~standard"].validate(record);
  if ("then" in result) {
    // Later writes wait for this one, so a validator that awaited the replica would wait forever.
    result.catch(ignore);
    throw invalid(`the validator of ${what} is asynchronous; only synchronous ones are supported`);
  }
  if (!result.issues) return result.value;
  const issues = result.issues.map(({ message, path = [] }) => {
    const field = path.map((part) => String(typeof part === "object" ? part.key : part)).join(".");
    return field ? `${field}: ${message}` : message;
  });
  throw Object.assign(invalid(`${what} is not valid: ${issues.join("; ")}`), { cause: result.issues });
}
