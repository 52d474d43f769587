// One stretch of a tab's time among the tabs of a replica: from opening or resuming, to closing or being frozen.
//
// The tab holds a lock of its own, by which the leader learns that it has gone. It follows whoever leads, and waits for
// the leader's lock. Once it has that, it opens the replica in its own worker.

import { ignore } from "../async.js";
import type { EngineOptions } from "../engine.js";
import { isKind, SynclaneError } from "../errors.js";
import { heldLocks, holdLock, released } from "../locks.js";
import { type Names, namesOf, privateChannel, ROOT_DIRECTORY } from "../names.js";
import type { Settings } from "../options.js";
import type { Client } from "../page/client.js";
import { deleted } from "../page/link.js";
import type { Notice, Port } from "../protocol.js";
import { randomId } from "../random.js";
import type { WorkerReserve } from "./reserve.js";
import { outranks, type Rank } from "./rank.js";

export class Membership {
  readonly #client: Client;
  readonly #settings: Settings;
  readonly #rank: Rank;
  readonly #workers: WorkerReserve;
  readonly #names: Names;
  readonly #lock: string;
  readonly #notices: Port<Notice, Notice>;
  readonly #presence = new AbortController();
  /** The worker that this tab follows. */
  #leader: string | undefined;
  #mayFollow = false;

  constructor(client: Client, settings: Settings, rank: Rank, workers: WorkerReserve) {
    this.#client = client;
    this.#settings = settings;
    this.#rank = rank;
    this.#workers = workers;
    this.#names = namesOf(settings.name);
    this.#lock = this.#names.tabLocks + JSON.stringify({ ...rank, id: randomId() });
    this.#notices = new BroadcastChannel(this.#names.notices);
    this.#notices.onmessage = ({ data }) => this.#receive(data);
  }

  /** Rejects when this tab cannot go on as it is. After `leave` it neither resolves nor rejects. */
  run(): Promise<never> {
    return new Promise((_, reject) => {
      this.#takePart().catch((error: Error) => this.#presence.signal.aborted || reject(error));
    });
  }

  /** Gives up all that the tab holds. It does not wait for anything, since a page that is being frozen cannot. */
  leave(): void {
    this.#client.link.attach(undefined);
    this.#notices.close();
    this.#presence.abort();
  }

  async #takePart(): Promise<void> {
    const { signal } = this.#presence;
    await holdLock(this.#lock, signal);
    await this.#outlastOlderTabs();
    this.#mayFollow = true;
    this.#notices.postMessage({ type: "seek" });

    await holdLock(this.#names.leaderLock, signal);
    this.#mayFollow = false;
    await this.#lead();
  }

  async #outlastOlderTabs(): Promise<void> {
    const locks = await heldLocks(this.#names.tabLocks);
    if (locks.some((lock) => outranks(this.#rankIn(lock), this.#rank))) throw outdated();
    const older = locks.filter((lock) => outranks(this.#rank, this.#rankIn(lock)));
    if (older.length > 0) this.#notices.postMessage({ type: "arrived", lock: this.#lock });
    await Promise.all(older.map((lock) => released(lock, this.#presence.signal)));
  }

  async #lead(): Promise<void> {
    const { signal } = this.#presence;
    const { link } = this.#client;
    const worker = await this.#workers.take(signal);
    const options: EngineOptions = {
      ...this.#settings.engine,
      directory: `${ROOT_DIRECTORY}/${this.#names.directory}`,
    };
    // The replica may have been deleted while this tab was frozen. Without a workspace, the engine makes no new one.
    if (link.hasOpened) delete options.workspace;
    const port = await worker.open(options, this.#settings.name).catch((error) => {
      throw link.hasOpened && isKind(error, "not_found") ? deleted() : error;
    });
    signal.throwIfAborted();
    link.attach(port);
    this.#workers.refill();

    await Promise.race([worker.failed, released(this.#names.workerLock, signal)]);
    throw new SynclaneError("panic", "the engine's worker has died");
  }

  #receive(notice: Notice): void {
    if (notice.type === "delete") {
      this.#client.link.end(deleted());
    } else if (notice.type === "arrived" && outranks(this.#rankIn(notice.lock), this.#rank)) {
      this.#client.close(outdated()).catch(ignore);
    } else if (notice.type === "leader" && this.#mayFollow && notice.leader !== this.#leader) {
      const leader = (this.#leader = notice.leader);
      this.#client.link.attach(new BroadcastChannel(privateChannel(leader, this.#lock)));
      this.#notices.postMessage({ type: "join", leader, lock: this.#lock });
    }
  }

  #rankIn(lock: string): Rank {
    return JSON.parse(lock.slice(this.#names.tabLocks.length)) as Rank;
  }
}

function outdated(): SynclaneError {
  const newer = "a newer version of the application, or one with other options,";
  return new SynclaneError("outdated", `${newer} has the replica open in another tab; reload this page`);
}
