// The entry point of the worker. It does nothing until its page tells it to open a replica.
// The page ends it by terminating it, which SQLite survives like any crash.

import init from "synclane-engine";
import { sleep } from "./async.js";
import type { EngineOptions } from "./engine.js";
import { isKind, messageOf, type Problem, toProblem } from "./errors.js";
import { serveFollowers } from "./host/followers.js";
import { Server } from "./host/server.js";
import { holdLock } from "./locks.js";
import { namesOf } from "./names.js";
import type { FromWorker, Port, Start } from "./protocol.js";

/** The browser may take some seconds to close the files of a worker that has gone. */
const FILE_RETRY_MS = 50;
const FILE_RETRIES = 400;

const page = self as unknown as Port<FromWorker, Start>;
let server: Server | undefined;

function fail(problem: Problem): void {
  page.postMessage({ type: "failed", problem });
}

async function start({ module, options, port, name }: Start): Promise<void> {
  try {
    await init({ module_or_path: module });
  } catch (error) {
    const hint = "a content security policy must allow 'wasm-unsafe-eval' for the worker";
    return fail({
      kind: "load",
      message: `the WebAssembly module could not be started (${hint}): ${messageOf(error)}`,
    });
  }
  const names = name === undefined ? undefined : namesOf(name);
  if (names) await holdLock(names.workerLock);
  server = await openWhenFree(options);
  await server.add(port);
  if (names) serveFollowers(server, names);
  page.postMessage({ type: "opened" });
}

async function openWhenFree(options: EngineOptions): Promise<Server> {
  for (let retries = 0; ; retries++) {
    try {
      return await Server.open(options, fail);
    } catch (error) {
      if (!isKind(error, "busy") || retries === FILE_RETRIES) throw error;
    }
    await sleep(FILE_RETRY_MS);
  }
}

/** A trap that is no panic, such as running out of memory, shows only as an uncaught error. */
function onUncaught(event: Event, cause: unknown): void {
  event.preventDefault();
  if (server) server.crash(messageOf(cause));
  else fail({ kind: "panic", message: `the engine crashed: ${messageOf(cause)}` });
}

addEventListener("error", (event) => onUncaught(event, event.message));
addEventListener("unhandledrejection", (event) => {
  if (event.reason instanceof WebAssembly.RuntimeError) onUncaught(event, event.reason);
});
page.onmessage = ({ data }) => void start(data).catch((error) => fail(toProblem(error)));
page.postMessage({ type: "loaded" });
