// A loopback server that speaks Convex's sync protocol and runs the real functions, for tests.

import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { parseArgs } from "node:util";
import { chatApp, plainApp } from "./apps.js";
import type { Host } from "./connection.js";
import { type Backup, Deployment } from "./deployment.js";
import { serve, type Server } from "./server.js";
import { signToken } from "./tokens.js";

const USAGE = `usage: npm run local -- [--port N] [--example] [--jwt-secret-file FILE] [--control]

  --port N                 3210 by default; 0 takes a free one. The URL is printed.
  --example                Run the example with threads and messages.
  --jwt-secret-file FILE   The HS256 secret of users' tokens; "local" by default.
  --control                Take a test's commands on standard input, and end with it.

The server credential is "local". All data is in memory.`;

/** Carries out one command of a test, and gives the answer. */
async function control(host: Host, server: Server, saved: { backup?: Backup }, line: string): Promise<string | number> {
  const [command, first = "", second = ""] = line.split(" ");
  switch (command) {
    case "token":
      return signToken(host.jwtSecret, { sub: first, exp: Date.now() / 1000 + Number(second) });
    case "calls":
      return host.calls;
    case "drop-after-commit":
      return host.faults.push("drop");
    case "stall-after-commit":
      return host.faults.push("stall");
    case "drop-sockets":
      server.dropSockets();
      return "";
    case "backup":
      saved.backup = await host.deployment.backup();
      return "";
    case "restore":
      await host.deployment.restore(saved.backup ?? fail("there is no backup"));
      return "";
    case "restart":
      server.dropSockets();
      await host.deployment.restore(await host.deployment.backup());
      return "";
    case "reset":
      server.dropSockets();
      [host.faults, saved.backup] = [[], undefined];
      await host.deployment.restore([]);
      return "";
    default:
      return fail(`there is no command ${line}`);
  }
}

function fail(message: string): never {
  throw new Error(message);
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: {
      port: { type: "string", default: "3210" },
      example: { type: "boolean" },
      "jwt-secret-file": { type: "string" },
      control: { type: "boolean" },
    },
  });
  if (!/^\d+$/.test(values.port) || Number(values.port) > 65535) fail(`${values.port} is no port`);
  const secretFile = values["jwt-secret-file"];
  const jwtSecret = secretFile === undefined ? "local" : readFileSync(secretFile, "utf8").trim();

  process.env.SYNCLANE_CONVEX_KEY = "local";
  const host = { deployment: new Deployment(values.example ? chatApp : plainApp), jwtSecret, calls: 0, faults: [] };
  const server = await serve(host, Number(values.port));
  console.log(`listening on ${server.url}`);
  if (!values.control) return;

  const saved = {};
  for await (const line of createInterface({ input: process.stdin })) {
    console.log(String(await control(host, server, saved, line)));
  }
  process.exit(0);
}

main().catch((error: unknown) => {
  console.error(`${error instanceof Error ? error.message : String(error)}\n\n${USAGE}`);
  process.exit(1);
});
