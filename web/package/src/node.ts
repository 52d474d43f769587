// The entry point under Node.js, for an application's unit tests. The engine runs in this process, and each replica is
// a new one in memory. Importing it starts nothing. index.ts documents the functions.

import { readFile } from "node:fs/promises";
import init from "synclane-engine";
import { ignore } from "./async.js";
import { SynclaneError, toError } from "./errors.js";
import { Server } from "./host/server.js";
import type * as browser from "./index.js";
import { checkName, settingsOf } from "./options.js";
import { deleted, type Link } from "./page/link.js";
import { type Hosting, openWith } from "./page/open.js";
import type { ServerPort, TabPort } from "./protocol.js";

export * from "./api.js";

let initialized: Promise<unknown> | undefined;
/** The names of the open replicas. */
const names = new Map<Link, string>();

const hostInProcess: Hosting = async ({ link }, settings) => {
  if (settings.storage === "opfs") {
    throw new SynclaneError("no_storage", "Node.js has no OPFS, so a replica can only be in memory there");
  }
  initialized ??= readFile(new URL("./synclane.wasm", import.meta.url)).then((bytes) =>
    init({ module_or_path: bytes }),
  );
  await initialized.catch((cause: Error) => {
    throw new SynclaneError("load", `the WebAssembly module could not be loaded: ${cause.message}`, { cause });
  });
  const server = await Server.open(settings.engine, (problem) => link.end(toError(problem)));
  names.set(link, settings.name);
  try {
    const [tabPort, serverPort] = portPair();
    link.attach(tabPort);
    await server.add(serverPort);
    await link.ended;
  } finally {
    names.delete(link);
    await server.close().catch(ignore);
  }
};

/** Unlike a `MessageChannel`, this is there in every test environment, and does not keep the process alive. */
function portPair(): [TabPort, ServerPort] {
  const portTo = <Out>(other: () => { onmessage: ((event: MessageEvent<Out>) => void) | null }) => ({
    onmessage: null,
    postMessage: (data: Out) => void Promise.resolve().then(() => other().onmessage?.({ data } as MessageEvent<Out>)),
    close: ignore,
  });
  const tab: TabPort = portTo(() => server);
  const server: ServerPort = portTo(() => tab);
  return [tab, server];
}

export const openReplica: typeof browser.openReplica = async (options) =>
  openWith(hostInProcess, settingsOf(options), options);

export const deleteReplica: typeof browser.deleteReplica = async (name) => {
  checkName(name);
  for (const [link, itsName] of names) if (itsName === name) link.end(deleted());
};
