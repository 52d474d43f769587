// One client's side of Convex's sync protocol.

import { ConvexError, convexToJson, type JSONValue, jsonToConvex, type Value } from "convex/values";
import type { WebSocket } from "ws";
import type { Deployment } from "./deployment.js";
import { type Identity, readToken } from "./tokens.js";

interface Call {
  udfPath: string;
  args: JSONValue[];
}

type ClientMessage =
  | { type: "Connect" | "Event" }
  | { type: "Authenticate"; baseVersion: number; tokenType: string; value?: string }
  | ({ type: "Mutation"; requestId: number } & Call)
  | {
      type: "ModifyQuerySet";
      baseVersion: number;
      newVersion: number;
      modifications: (Call & { type: "Add" | "Remove"; queryId: number })[];
    };

type Outcome = { value: JSONValue } | { errorMessage: string; errorData?: JSONValue };

/** What the connections of a server share. */
export interface Host {
  deployment: Deployment;
  jwtSecret: string;
  /** The queries and mutations that clients have sent. */
  calls: number;
  /** What to do in place of answering the next mutations that commit. */
  faults: ("drop" | "stall")[];
}

const MAX_MESSAGE = 16 << 20;

let lastTimestamp = 0n;

function timestamp(nanoseconds?: bigint): string {
  const now = BigInt(Date.now()) * 1_000_000n;
  lastTimestamp = now > lastTimestamp ? now : lastTimestamp + 1n;
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(nanoseconds ?? lastTimestamp);
  return bytes.toString("base64");
}

export class Connection {
  private readonly queries = new Map<number, Call & { sent?: string }>();
  private removed: number[] = [];
  private identity: Identity | undefined;
  /** The versions of the query set and the identity: those received, and those last answered. */
  private readonly wanted = { querySet: 0, identity: 0 };
  private version = { ...this.wanted, ts: timestamp(0n) };
  private queue = Promise.resolve();
  private isDue = false;
  private isStale = false;
  private isStalled = false;

  constructor(
    private readonly socket: WebSocket,
    private readonly host: Host,
  ) {
    const ping = setInterval(() => {
      this.send({ type: "Ping" });
    }, 15_000);
    socket.on("close", () => {
      clearInterval(ping);
    });
    socket.on("error", (error) => {
      console.error(`a socket failed: ${error.message}`);
    });
    socket.on("message", (data: Buffer) => {
      this.enqueue(() => this.receive(JSON.parse(data.toString()) as ClientMessage));
    });
  }

  /** Runs the subscribed queries again, after the work that is already queued. */
  refresh(): void {
    this.isStale = true;
    if (this.queries.size > 0) this.transitionSoon();
  }

  private enqueue(work: () => Promise<void>): void {
    const run = (): Promise<void> | undefined => (this.socket.readyState === this.socket.OPEN ? work() : undefined);
    this.queue = this.queue.then(run).catch((error: unknown) => {
      this.end({ type: "FatalError", error: String(error) });
    });
  }

  private async receive(message: ClientMessage): Promise<void> {
    switch (message.type) {
      case "Authenticate": {
        if (message.baseVersion !== this.wanted.identity) throw new Error("the identity versions do not chain");
        this.identity = readToken(this.host.jwtSecret, message.value ?? "");
        if (message.tokenType !== "None" && (message.tokenType !== "User" || !this.identity)) {
          this.refuseToken("the token is not signed by this deployment's identity provider");
          return;
        }
        this.wanted.identity++;
        this.isStale = true;
        break;
      }
      case "ModifyQuerySet":
        if (message.baseVersion !== this.wanted.querySet) throw new Error("the query set versions do not chain");
        this.wanted.querySet = message.newVersion;
        for (const change of message.modifications) {
          if (change.type === "Add") {
            this.host.calls++;
            this.queries.set(change.queryId, change);
          } else if (this.queries.delete(change.queryId)) {
            this.removed.push(change.queryId);
          }
        }
        break;
      case "Mutation":
        if (!this.hasExpired()) await this.mutate(message);
        break;
      case "Connect":
      case "Event":
        return;
      default:
        throw new Error("the local server runs queries and mutations only");
    }
    this.transitionSoon();
  }

  private async mutate(message: Call & { requestId: number }): Promise<void> {
    this.host.calls++;
    const outcome = await this.run("mutation", message);
    const response = { type: "MutationResponse", requestId: message.requestId, logLines: [] };
    if (!("value" in outcome)) {
      this.send({ ...response, success: false, result: outcome.errorMessage, errorData: outcome.errorData });
      return;
    }
    this.host.deployment.onChange();
    const fault = this.host.faults.shift();
    if (fault === "drop") this.socket.terminate();
    this.isStalled ||= fault === "stall";
    this.send({ ...response, success: true, result: outcome.value, ts: timestamp() });
  }

  private transitionSoon(): void {
    if (this.isDue) return;
    this.isDue = true;
    this.enqueue(() => this.transition());
  }

  /** Sends what changed. A client needs this after every request, even if nothing did. */
  private async transition(): Promise<void> {
    const isStale = this.isStale;
    [this.isDue, this.isStale] = [false, false];
    if (this.hasExpired()) return;
    const modifications: object[] = this.removed.map((queryId) => ({ type: "QueryRemoved", queryId }));
    this.removed = [];
    for (const [queryId, query] of this.queries) {
      if (query.sent !== undefined && !isStale) continue;
      const outcome = await this.run("query", query);
      const text = JSON.stringify(outcome);
      const type = "value" in outcome ? "QueryUpdated" : "QueryFailed";
      if (text !== query.sent) modifications.push({ type, queryId, ...outcome, logLines: [], journal: null });
      query.sent = text;
    }
    const startVersion = this.version;
    this.version = { ...this.wanted, ts: timestamp() };
    this.send({ type: "Transition", startVersion, endVersion: this.version, modifications });
  }

  private async run(type: "query" | "mutation", { udfPath, args }: Call): Promise<Outcome> {
    try {
      const values = jsonToConvex(args[0] ?? {}) as Record<string, Value>;
      return { value: convexToJson(await this.host.deployment.call(type, udfPath, values, this.identity?.sub)) };
    } catch (error) {
      // As in production, a client learns nothing of an error but its data.
      if (error instanceof ConvexError) {
        return { errorMessage: "Server Error", errorData: convexToJson(error.data as Value) };
      }
      console.error(`${udfPath} failed:`, error);
      return { errorMessage: "Server Error" };
    }
  }

  private hasExpired(): boolean {
    const hasExpired = this.identity !== undefined && this.identity.exp * 1000 <= Date.now();
    if (hasExpired) this.refuseToken("the token has expired");
    return hasExpired;
  }

  private refuseToken(error: string): void {
    this.end({ type: "AuthError", error, baseVersion: this.wanted.identity, authUpdateAttempted: true });
  }

  private end(message: object): void {
    this.send(message);
    this.socket.close(1008, "refused");
  }

  private send(message: object): void {
    if (this.isStalled || this.socket.readyState !== this.socket.OPEN) return;
    const text = JSON.stringify(message);
    if (Buffer.byteLength(text) > MAX_MESSAGE) console.error("a message is too large for the Rust client");
    this.socket.send(text);
  }
}
