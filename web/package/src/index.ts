// The entry point in a browser. Importing it starts nothing.

import { isKind } from "./errors.js";
import { checkName, type ReplicaOptions, settingsOf } from "./options.js";
import { openWith } from "./page/open.js";
import type { Replica } from "./page/replica.js";
import type { AnySchema, Schema } from "./schema.js";
import { hostInBrowser } from "./tabs/browser.js";
import { deleteFromBrowser } from "./tabs/delete.js";

export * from "./api.js";

/**
 * Opens the replica of this name, and creates it if it is missing. It does not contact the server.
 *
 * ```ts
 * const replica = await openReplica({ name: "notes", workspace: "acme" });
 * replica.connect({ url: "https://example.com/sync", token: getToken });
 * await replica.collection<Note>("notes").put("n1", { title: "Buy milk", done: false });
 * ```
 */
export async function openReplica<S extends Schema = AnySchema>(options: ReplicaOptions<S>): Promise<Replica<S>> {
  const settings = settingsOf(options);
  try {
    return await openWith(hostInBrowser, settings, options);
  } catch (error) {
    if (settings.storage !== "opfs-or-memory" || !isKind(error, "no_storage")) throw error;
    return openWith(hostInBrowser, { ...settings, storage: "memory" }, options);
  }
}

/**
 * Closes the replica of this name in every tab, and removes it from the browser, as when its user signs out. The writes
 * that the server has not got yet are lost, so look at `Status.pending` and `Status.needsDecision` first.
 */
export async function deleteReplica(name: string): Promise<void> {
  checkName(name);
  await deleteFromBrowser(name);
}
