// The part of opening a replica that is the same in a browser and under Node.js.

import type { ReplicaOptions, Settings } from "../options.js";
import type { Schema } from "../schema.js";
import { toError } from "../errors.js";
import { Client } from "./client.js";
import { Link } from "./link.js";
import { serveMerges } from "./merges.js";
import { Replica } from "./replica.js";

/** Keeps the client's link attached to a server. It resolves once the link has ended and all is let go, or rejects. */
export type Hosting = (client: Client, settings: Settings) => Promise<void>;

export async function openWith<S extends Schema>(
  hosting: Hosting,
  settings: Settings,
  { schema, api }: ReplicaOptions<S>,
): Promise<Replica<S>> {
  const link = new Link(settings.engine);
  const client = new Client(link);
  if (settings.engine.api && api?.token) link.tokenSources.set(settings.engine.api.source, api.token);
  const closed = hosting(client, settings)
    .catch((error) => link.end(toError(error)))
    .then(() => link.ended);
  try {
    await client.call("info", {});
    // The filter is not among the engine's options, since each new leader would then undo a later `setFilter`.
    if (settings.filter) await client.mutate("setFilter", settings.filter);
  } catch (error) {
    link.end(toError(error));
    throw error;
  }
  if (schema) serveMerges(client, schema);
  return new Replica(client, schema, closed);
}
