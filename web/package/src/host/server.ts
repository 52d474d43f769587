// Serves one open replica to its tabs. It runs in the leading tab's worker, or in the process under Node.js.

import { type Engine, open } from "synclane-engine";
import { ignore } from "../async.js";
import type { Calls, ConnectRequest, EngineOptions } from "../engine.js";
import { toProblem, type Problem } from "../errors.js";
import type { Identity, ServerPort, ToServer, ToTab } from "../protocol.js";
import { randomId } from "../random.js";
import { Connection } from "./connection.js";
import { Subscriptions } from "./subscriptions.js";
import { Tokens } from "./tokens.js";

const INSTANCE_SETTING = "synclane.instance";

export class Server {
  readonly #tabs = new Set<ServerPort>();
  readonly #tokens = new Tokens();
  readonly #onCrash: (problem: Problem) => void;
  #engine!: Engine;
  #connection!: Connection;
  #subscriptions!: Subscriptions;
  #instance!: string;

  private constructor(onCrash: (problem: Problem) => void) {
    this.#onCrash = onCrash;
  }

  /** The module must have been initialized. */
  static async open(options: EngineOptions, onCrash: (problem: Problem) => void): Promise<Server> {
    const server = new Server(onCrash);
    const engine = await open(JSON.stringify(options), {
      token: (request) => server.#tokens.ask(request),
      panicked: (message) => server.crash(message),
    });
    server.#engine = engine;
    try {
      server.#instance = await instanceOf(engine);
      server.#connection = new Connection(engine);
      server.#subscriptions = await Subscriptions.start(engine, options.directory ? "opfs" : "memory");
    } catch (error) {
      await engine.close().catch(ignore);
      throw error;
    }
    return server;
  }

  async add(tab: ServerPort): Promise<void> {
    this.#tabs.add(tab);
    this.#tokens.add(tab);
    tab.onmessage = ({ data }) => this.#receive(tab, data);
    const { workspace, user } = JSON.parse(await this.#engine.call("info", "{}")) as Calls["info"][1];
    const identity: Identity = { workspace, user, instance: this.#instance };
    this.#send(tab, { type: "welcome", identity });
  }

  remove(tab: ServerPort): void {
    if (!this.#tabs.delete(tab)) return;
    this.#tokens.remove(tab);
    this.#subscriptions.cancelAll(tab);
    this.#connection.withdraw(tab).catch(ignore);
    tab.close();
  }

  /** Tells every tab that the engine is lost, and answers nothing after that. */
  crash(cause: string): void {
    const problem: Problem = { kind: "panic", message: `the engine crashed: ${cause}` };
    for (const tab of this.#tabs) tab.postMessage({ type: "crashed", problem });
    this.#tabs.clear();
    this.#onCrash(problem);
  }

  async close(): Promise<void> {
    for (const tab of this.#tabs) this.#tokens.remove(tab);
    this.#tabs.clear();
    await this.#engine.close();
  }

  #send(tab: ServerPort, message: ToTab): void {
    if (this.#tabs.has(tab)) tab.postMessage(message);
  }

  #receive(tab: ServerPort, message: ToServer): void {
    if (!this.#tabs.has(tab)) return;
    switch (message.type) {
      case "call":
        this.#call(tab, message).then(
          (json) => this.#send(tab, { type: "result", id: message.id, json: json ?? "null" }),
          (error) => this.#send(tab, { type: "error", id: message.id, problem: toProblem(error) }),
        );
        return;
      case "subscribe":
        return this.#subscriptions.add(tab, message, (update) => this.#send(tab, update));
      case "next":
        return this.#subscriptions.next(tab, message.id);
      case "cancel":
        return this.#subscriptions.cancel(tab, message.id);
      case "token":
        return this.#tokens.answer(tab, message);
      case "ping":
        return this.#send(tab, { type: "pong" });
    }
  }

  async #call(tab: ServerPort, { method, args, request }: ToServer & { type: "call" }): Promise<string | void> {
    switch (method) {
      case "connect":
        this.#tokens.prefer(tab);
        return this.#connection.request(tab, JSON.parse(args) as ConnectRequest);
      case "disconnect":
        return this.#connection.withdraw(tab);
      case "status":
        await this.#subscriptions.checkPersistence();
        return this.#subscriptions.withStorage(await this.#engine.call(method, args));
      case "credentialsChanged":
        this.#tokens.prefer(tab);
    }
    return this.#engine.call(method, args, request && JSON.stringify(request));
  }
}

async function instanceOf(engine: Engine): Promise<string> {
  const name = INSTANCE_SETTING;
  const stored = JSON.parse(await engine.call("setting", JSON.stringify({ name }))) as string | null;
  if (stored !== null) return stored;
  const value = randomId();
  await engine.call("setSetting", JSON.stringify({ name, value }));
  return value;
}
