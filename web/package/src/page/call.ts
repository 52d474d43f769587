// Queued calls to the application's own API.

import type { Mutations } from "../engine.js";
import { stringify } from "../json.js";
import type { WriteOptions } from "../model.js";
import { randomId } from "../random.js";

/** A request to the API that the option `api` names. Every attempt carries the same `Idempotency-Key`. */
export interface Call extends Omit<WriteOptions, "project"> {
  /** The HTTP method. */
  method: string;
  /** The path under the API's URL. */
  path: string;
  /** A value to send as JSON. */
  body?: unknown;
  /** These are stored in the outbox, so leave credentials to the option `api`. */
  headers?: Record<string, string>;
  /** Says that the answer has the server's id for a `localId()`, at a JSON pointer such as `/id`. */
  creates?: { localId: string; pointer: string };
}

/**
 * A stand-in for an id that the server has yet to assign. A call that has it in its path or body waits for the call
 * that `creates` it, and is sent with the server's id in its place.
 */
export function localId(): string {
  return `local-${randomId()}`;
}

export function callArguments(call: Call): Mutations["call"][0] {
  const { method, path, body, headers, creates, ...options } = { ...call };
  const json = body === undefined ? undefined : stringify(body, "the body of the call");
  return { method, path, body: json, headers, creates, options };
}
