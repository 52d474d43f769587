// The page's handle on one worker.

import { ignore } from "../async.js";
import type { EngineOptions } from "../engine.js";
import { messageOf, SynclaneError, toError } from "../errors.js";
import type { FromWorker, Start, TabPort } from "../protocol.js";
import { newWorker } from "./assets.js";
import { loadModule } from "./wasm.js";

export class EngineWorker {
  /** Resolves once the worker needs nothing more from the network. */
  readonly loaded: Promise<WebAssembly.Module>;
  /** Rejects when the worker is of no more use. */
  readonly failed: Promise<never>;
  readonly #worker: Worker;
  #onOpened: () => void = ignore;

  constructor() {
    try {
      this.#worker = newWorker();
    } catch (error) {
      throw notLoaded(messageOf(error));
    }
    let onLoaded: () => void;
    const script = new Promise<void>((resolve) => (onLoaded = resolve));
    this.failed = new Promise((_, reject) => {
      this.#worker.onerror = (event) => {
        event.preventDefault();
        reject(notLoaded(event.message));
      };
      this.#worker.onmessage = ({ data }: MessageEvent<FromWorker>) => {
        if (data.type === "loaded") onLoaded();
        else if (data.type === "opened") this.#onOpened();
        else reject(toError(data.problem));
      };
    });
    this.loaded = Promise.all([loadModule(), Promise.race([script, this.failed])]).then(([module]) => module);
    this.loaded.catch(ignore);
  }

  /** Opens a replica, which other tabs can reach if it has a `name`. Returns the port on which this tab is served. */
  async open(options: EngineOptions, name?: string): Promise<TabPort> {
    const module = await this.loaded;
    const { port1, port2 } = new MessageChannel();
    const opened = new Promise<void>((resolve) => (this.#onOpened = resolve));
    this.#worker.postMessage({ module, options, name, port: port2 } satisfies Start, [port2]);
    await Promise.race([opened, this.failed]);
    return port1;
  }

  terminate(): void {
    this.#worker.terminate();
  }
}

function notLoaded(cause: string | undefined): SynclaneError {
  const hint =
    "its script must be deployed on the page's origin, and allowed by worker-src in the content security policy";
  return new SynclaneError("load", `the worker could not be started (${hint})${cause ? `: ${cause}` : ""}`);
}
