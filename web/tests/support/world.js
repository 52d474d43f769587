// What a test in Chromium starts from. The tests of a file share a browser with a profile on disk, and each has a web
// site on a port of its own, and so its own storage.

import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { Bench, launchWithProfile } from "../../../browser-tests/support.js";
import { startGateway } from "./gateway.js";
import { serveSite } from "./servers.js";

export { Bench, until } from "../../../browser-tests/support.js";

/** Generous, since it only has to tell a slow machine from a hang. */
export const TIMEOUT = { timeout: 180_000 };

let shared;

after(async () => {
  if (!shared) return;
  await (await shared.browser).close();
  rmSync(shared.profile, { recursive: true, force: true });
});

function sharedBrowser() {
  if (!shared) {
    const profile = mkdtempSync(join(tmpdir(), "synclane-profile-"));
    shared = { profile, browser: launchWithProfile(profile) };
  }
  return shared.browser;
}

/** A test that also fails if a page has an uncaught error. */
export function scenario(name, body) {
  test(name, TIMEOUT, (t) => Bench.use(undefined, async (bench) => body(new World(bench, await serveSite(bench)), t)));
}

class World {
  /** Set this to open the pages in another browser than the shared one. */
  browser;

  constructor(bench, site) {
    this.bench = bench;
    this.site = site;
  }

  gateway(access) {
    return startGateway(this.bench, this.site.url, access);
  }

  /** A new tab. `prepare` runs in it before any of its scripts. */
  async page({ url = this.site.url, prepare } = {}) {
    const page = await (this.browser ?? (await sharedBrowser())).newPage();
    this.bench.defer(() => page.close());
    page.setDefaultTimeout(TIMEOUT.timeout / 3);
    page.on("pageerror", (error) => this.bench.errors.push(error.message));
    if (prepare) await page.addInitScript(prepare);
    await page.goto(url);
    return page;
  }

  /** A new tab that has the replica open. The first of them leads. */
  async tab(options, gateway) {
    const page = await this.page();
    await open(page, options, gateway);
    return page;
  }
}

/** Opens the replica in a page, as the global `replica` with its collection `notes`. */
export function open(page, options = {}, gateway = undefined) {
  return page.evaluate(
    async ([options, url]) => {
      globalThis.replica = await synclane.openReplica({ name: "notes", workspace: "acme", ...options });
      globalThis.notes = replica.collection("notes");
      if (url) await replica.connect({ url });
    },
    [options, gateway?.url],
  );
}

/** The kind and the message of the error that `action` rejects with in the page. */
export async function failure(page, action, argument) {
  await page.evaluate(`globalThis.action = ${action}, undefined`);
  return page.evaluate(async (argument) => {
    try {
      await globalThis.action(argument);
      return { kind: "no error", message: "" };
    } catch (error) {
      return { kind: error instanceof synclane.SynclaneError ? error.kind : error.name, message: error.message };
    }
  }, argument);
}

export function openingFailure(page, options = {}) {
  return failure(page, (options) => synclane.openReplica({ name: "notes", workspace: "acme", ...options }), options);
}

/** Starts a live query of all notes in a page. Returns a function that gives its state and its keys. */
export async function watchKeys(page) {
  const live = await page.evaluateHandle(() => {
    const live = notes.watchAll();
    live.subscribe(() => {});
    return live;
  });
  return () =>
    page.evaluate((live) => {
      const { state, data, error } = live.getSnapshot();
      return [state, error?.kind ?? data?.map((row) => row.key)];
    }, live);
}

export function keys(page) {
  return page.evaluate(async () => (await notes.list()).map((row) => row.key));
}

export function status(page, field) {
  return page.evaluate(async (field) => (await replica.status())[field], field);
}

/** The worker that has the replica open, in a tab that leads for the first time. */
export function leadingWorker(page) {
  return page.workers()[0];
}

/** From now on this leader stores the writes of other tabs, but its answers do not reach them. */
export function loseAnswersToWrites(page) {
  return leadingWorker(page).evaluate(() => {
    const post = BroadcastChannel.prototype.postMessage;
    BroadcastChannel.prototype.postMessage = function (message) {
      if (!message.json?.includes('"entries"')) post.call(this, message);
    };
  });
}
