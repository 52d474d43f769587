// The live queries of all tabs. It adds to the engine's results what the engine does not say itself: whether records
// were read before the first sync was done, and where the replica is stored.

import type { Engine } from "synclane-engine";
import { toProblem } from "../errors.js";
import type { Status } from "../model.js";
import type { ToServer, ToTab } from "../protocol.js";

const RECORD_READS = ["get", "list", "query"];

interface Subscription {
  request: ToServer & { type: "subscribe" };
  send: (update: ToTab) => void;
  cancel?: () => void;
  /** Whether the tab has yet to ask for the next result. */
  isBusy?: boolean;
  /** The latest result that waits for that. So a slow page gets no backlog. */
  held?: ToTab;
}

export class Subscriptions {
  readonly #engine: Engine;
  readonly #storage: Status["storage"];
  readonly #byTab = new Map<object, Map<number, Subscription>>();
  #isPartial = true;
  #isPersisted = false;

  private constructor(engine: Engine, storage: Status["storage"]) {
    this.#engine = engine;
    this.#storage = storage;
  }

  static async start(engine: Engine, storage: Status["storage"]): Promise<Subscriptions> {
    const subscriptions = new Subscriptions(engine, storage);
    subscriptions.#followStatus(await engine.call("status", "{}"));
    engine.subscribe("status", "{}", (_, json) => json && subscriptions.#followStatus(json));
    await subscriptions.checkPersistence();
    return subscriptions;
  }

  add(tab: object, request: Subscription["request"], send: Subscription["send"]): void {
    const subscription = { request, send };
    const ofTab = this.#byTab.get(tab) ?? new Map<number, Subscription>();
    this.#byTab.set(tab, ofTab.set(request.id, subscription));
    this.#run(subscription);
  }

  next(tab: object, id: number): void {
    const subscription = this.#byTab.get(tab)?.get(id);
    if (!subscription) return;
    subscription.isBusy = false;
    if (subscription.held) deliver(subscription, subscription.held);
  }

  cancel(tab: object, id: number): void {
    this.#byTab.get(tab)?.get(id)?.cancel?.();
    this.#byTab.get(tab)?.delete(id);
  }

  cancelAll(tab: object): void {
    for (const subscription of this.#byTab.get(tab)?.values() ?? []) subscription.cancel?.();
    this.#byTab.delete(tab);
  }

  withStorage(statusJson: string): string {
    const status = JSON.parse(statusJson) as Status;
    return JSON.stringify({ ...status, storage: this.#storage, persisted: this.#isPersisted });
  }

  async checkPersistence(): Promise<void> {
    const isPersisted = this.#storage === "opfs" && (await navigator.storage.persisted().catch(() => false));
    if (isPersisted === this.#isPersisted) return;
    this.#isPersisted = isPersisted;
    this.#restart(["status"]);
  }

  #followStatus(json: string): void {
    const { scan, syncedAt } = JSON.parse(json) as Status;
    const isPartial = scan !== undefined && (!syncedAt || ["first_sync", "filter_changed"].includes(scan.reason));
    if (isPartial === this.#isPartial) return;
    this.#isPartial = isPartial;
    // Reading again, and not just marking the last result, means that a result is never called complete too early.
    this.#restart(RECORD_READS);
  }

  #restart(methods: string[]): void {
    for (const ofTab of this.#byTab.values()) {
      for (const subscription of ofTab.values()) {
        if (methods.includes(subscription.request.method)) this.#run(subscription);
      }
    }
  }

  #run(subscription: Subscription): void {
    const { id, method, args } = subscription.request;
    const partial = this.#isPartial && RECORD_READS.includes(method);
    subscription.cancel?.();
    subscription.cancel = this.#engine.subscribe(method, args, (error, json) => {
      if (json === undefined) deliver(subscription, { type: "error", id, problem: toProblem(error) });
      else
        deliver(subscription, {
          type: "result",
          id,
          partial,
          json: method === "status" ? this.withStorage(json) : json,
        });
    });
  }
}

function deliver(subscription: Subscription, update: ToTab): void {
  subscription.held = subscription.isBusy ? update : undefined;
  if (subscription.held) return;
  // An event does not replace the one before it, so all are sent.
  subscription.isBusy = subscription.request.method !== "events";
  subscription.send(update);
}
