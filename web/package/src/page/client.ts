// Typed calls over a link, in the order in which the application made them.

import { Queue } from "../async.js";
import type { Calls, Handle, Mutations } from "../engine.js";
import { SynclaneError } from "../errors.js";
import { parse, stringify } from "../json.js";
import type { Settlement } from "../model.js";
import { randomId } from "../random.js";
import type { Link } from "./link.js";
import { type Live, live } from "./live.js";

/** A write, a transaction or a call that is stored on the device, and on its way to the server. */
export interface Write {
  /** The ids of its entries in the outbox. There are none if it changed nothing. */
  readonly entries: readonly number[];
  /** Waits until the server has judged it, or it needs a decision. Some tab must be syncing. */
  settled(): Promise<Settlement>;
}

export class Client {
  readonly link: Link;
  readonly #id = randomId();
  #sequence = 0;
  // A tab has one write under way at a time. So its writes keep their order when they are repeated on a new leader.
  readonly #writes = new Queue();
  #closing: SynclaneError | undefined;

  constructor(link: Link) {
    this.link = link;
  }

  /** Calls once this tab's earlier writes have ended, so that it sees them. */
  async call<M extends keyof Calls>(method: M, args: Calls[M][0]): Promise<Calls[M][1]> {
    const json = encode(method, args);
    await this.#writes.drained();
    return parse(await this.link.call(method, json));
  }

  /** Changes the replica, after this tab's earlier writes. */
  async mutate<M extends keyof Mutations>(method: M, args: Mutations[M][0]): Promise<Mutations[M][1]> {
    const json = encode(method, args);
    return this.inTurn(() => this.#mutate(method, json));
  }

  /** Runs `task` after this tab's earlier writes and before its later ones. It must not await the application's code. */
  async inTurn<T>(task: () => Promise<T>): Promise<T> {
    if (this.#closing) throw this.#closing;
    return this.#writes.add(task);
  }

  /** Like `call`, for a task that has its turn. */
  async callNow<M extends keyof Calls>(method: M, args: Calls[M][0]): Promise<Calls[M][1]> {
    return parse(await this.link.call(method, encode(method, args)));
  }

  /** Like `mutate`, for a task that has its turn. */
  async mutateNow<M extends keyof Mutations>(method: M, args: Mutations[M][0]): Promise<Mutations[M][1]> {
    return this.#mutate(method, encode(method, args));
  }

  /** `args` is a function, so that bad arguments become the live query's error and are not thrown at a render. */
  watch<M extends keyof Calls, T>(method: M, args: () => Calls[M][0], decode: (result: Calls[M][1]) => T): Live<T> {
    return live(
      (receiver) => this.link.subscribe(method, encode(method, args()), receiver),
      (json) => decode(parse(json)),
    );
  }

  writeOf({ entries, token }: Handle): Write {
    return { entries, settled: () => this.call("settled", { token }) };
  }

  /** Lets the writes that were already made finish, and then ends the link. */
  async close(reason = new SynclaneError("closed", "the replica is closed")): Promise<void> {
    this.#closing ??= reason;
    await this.#writes.drained();
    this.link.end(this.#closing);
  }

  async #mutate<T>(method: string, json: string): Promise<T> {
    const sequence = ++this.#sequence;
    return parse(await this.link.call(method, json, { client: this.#id, sequence, oldest: sequence }));
  }
}

function encode(method: string, args: object): string {
  return stringify(args, `an argument of ${method}`);
}
