// Turns the application's writes into steps of a draft, for collections and transactions alike.
// Values are serialized when the write is made, so changing them afterwards has no effect on it.

import { ignore } from "../async.js";
import type { Text } from "../engine.js";
import { invalid, SynclaneError } from "../errors.js";
import { type JsonObject, parse, stringify, stringifyObject } from "../json.js";
import type { WriteOptions } from "../model.js";
import { validate, type Validator } from "../schema.js";
import type { Draft } from "./draft.js";

/** Adds one write to a draft. It is run again if the draft turns out to be stale. */
export type Edit = (draft: Draft) => void | Promise<void>;

/** The table that an edit is for. */
export interface Target {
  table: string;
  validator?: Validator;
  options?: WriteOptions;
}

/** A whole record as it is stored: what the validator makes of it, as JSON. */
export function recordText({ table, validator }: Target, key: string, record: unknown): Text {
  const what = describe(table, key);
  return stringifyObject(validator ? validate(validator, record, what) : record, what);
}

export function put(target: Target, key: string, record: unknown): Edit {
  const value = recordText(target, key, record);
  return (draft) => draft.write({ op: "put", table: target.table, key, value, options: target.options });
}

export function putMany(target: Target, records: Iterable<readonly [string, unknown]>): Edit[] {
  const wrongShape = () => invalid("putMany takes a list of [key, record] pairs");
  if (!(Symbol.iterator in Object(records))) throw wrongShape();
  return Array.from(records, (pair) => {
    if (!Array.isArray(pair)) throw wrongShape();
    return put(target, pair[0], pair[1]);
  });
}

export function patch(target: Target, key: string, fields: unknown, removed: readonly string[] = []): Edit {
  const { table, validator, options } = target;
  const what = describe(table, key);
  const set = stringifyObject(fields, `the patch of ${what}`);
  if (!Array.isArray(removed)) throw invalid("the option unset must be an array of field names");
  const unset = [...(removed as string[])];
  return async (draft) => {
    if (validator) {
      const record = { ...parse<JsonObject>(await existing(draft, table, key)), ...parse<JsonObject>(set) };
      for (const field of unset) delete record[field];
      validate(validator, record, what);
    }
    draft.write({ op: "patch", table, key, set, unset, options });
  };
}

export function update<T>({ table, validator, options }: Target, key: string, change: (record: T) => void): Edit {
  const what = describe(table, key);
  if (typeof change !== "function")
    throw invalid("update takes a function that changes the record; for fields, use patch");
  return async (draft) => {
    const record = parse<T>(await existing(draft, table, key));
    const before = stringify(record, what);
    const returned: unknown = change(record);
    if (returned instanceof Promise) {
      returned.catch(ignore);
      throw invalid("the function given to update must be synchronous; to await inside it, use a transaction");
    }
    const after = stringify(record, what);
    // An assignment returns its value, which is part of the record. Another object was meant as the new record.
    if (after === before && isPlainObject(returned) && !before.includes(stringify(returned, what))) {
      throw invalid("the function given to update must change the record in place, and not return a new one");
    }
    if (validator) validate(validator, parse(after), what);
    draft.write({ op: "update", table, key, before, after, options });
  };
}

export function remove({ table, options }: Target, key: string): Edit {
  checkKey(key);
  return (draft) => draft.write({ op: "delete", table, key, options });
}

export function checkKey(key: unknown): string {
  if (typeof key !== "string") throw invalid(`a key must be a string, but is of the type ${typeof key}`);
  return key;
}

function describe(table: string, key: string): string {
  return `the record ${table}/${checkKey(key).slice(0, 100)}`;
}

async function existing(draft: Draft, table: string, key: string): Promise<Text> {
  const text = await draft.get(table, key);
  if (text === undefined) throw new SynclaneError("not_found", `${describe(table, key)} does not exist`);
  return text;
}

function isPlainObject(value: unknown): boolean {
  return Object.prototype.toString.call(value) === "[object Object]";
}
