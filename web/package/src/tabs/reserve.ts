// Each tab keeps one idle worker loaded. So it can take the lead at once, and also while it is offline or after its
// files have left the server, when it could not load one.

import { EngineWorker } from "./engine-worker.js";

export class WorkerReserve {
  #idle: EngineWorker | undefined = new EngineWorker();

  /** Resolves once the idle worker has loaded. */
  async loaded(): Promise<void> {
    await this.#idle?.loaded;
  }

  /** A loaded worker, which is terminated when `signal` aborts. */
  async take(signal: AbortSignal): Promise<EngineWorker> {
    // An idle worker that failed to load may have been started offline, so a new one is worth a try.
    await this.loaded().catch(() => this.dispose());
    signal.throwIfAborted();
    const worker = this.#idle ?? new EngineWorker();
    this.#idle = undefined;
    signal.addEventListener("abort", () => worker.terminate());
    return worker;
  }

  refill(): void {
    this.#idle ??= new EngineWorker();
  }

  dispose(): void {
    this.#idle?.terminate();
    this.#idle = undefined;
  }
}
