// Keeps the engine's one connection in step with what the tabs ask for. It is connected while any tab wants that, with
// the options that were given last.

import type { Engine } from "synclane-engine";
import { Queue } from "../async.js";
import type { ConnectRequest } from "../engine.js";

export class Connection {
  readonly #engine: Engine;
  readonly #requests = new Map<object, ConnectRequest>();
  readonly #changes = new Queue();
  /** The options that the engine is connected with, as JSON. */
  #current: string | undefined;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  request(tab: object, request: ConnectRequest): Promise<void> {
    return this.#changes.add(async () => {
      // If the engine refuses the options, the tab's earlier request stands.
      const hasChanged = await this.#apply(new Map(this.#requests).set(tab, request));
      this.#requests.set(tab, request);
      // This tab may have the token that the others lack.
      if (!hasChanged) await this.#engine.call("networkIsBack", "{}");
    });
  }

  withdraw(tab: object): Promise<void> {
    return this.#changes.add(async () => {
      if (this.#requests.delete(tab)) await this.#apply(this.#requests);
    });
  }

  /** Returns whether the connection had to change. */
  async #apply(requests: Map<object, ConnectRequest>): Promise<boolean> {
    const remotes = [...requests.values()].sort((a, b) => a.at - b.at).map((request) => request.remote);
    const latest = remotes.at(-1);
    const token = remotes.some((remote) => remote.token && remote.source === latest?.source);
    const wanted = latest && JSON.stringify({ ...latest, token });
    if (wanted === this.#current) return false;
    await this.#engine.call(wanted ? "connect" : "disconnect", wanted ?? "{}");
    this.#current = wanted;
    return true;
  }
}
