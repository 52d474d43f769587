// What is stored must survive reloads, kills, a full quota and a panic, and must go when the application says so.

import assert from "node:assert/strict";
import { join } from "node:path";
import { launchWithProfile } from "../../browser-tests/support.js";
import { chromiumOptions, usePuppeteer } from "./support/puppeteer.js";
import {
  failure,
  keys,
  leadingWorker,
  open,
  openingFailure,
  scenario,
  status,
  until,
  watchKeys,
} from "./support/world.js";

/** The paths of all files in the origin's storage. */
function storedFiles(page) {
  return page.evaluate(async () => {
    const paths = [];
    async function walk(directory, path) {
      for await (const [name, entry] of directory) {
        if (entry.kind === "directory") await walk(entry, `${path}${name}/`);
        else paths.push(path + name);
      }
    }
    await walk(await navigator.storage.getDirectory(), "");
    return paths;
  });
}

scenario("quick reloads keep the records, in OPFS, even where memory is allowed", async (world) => {
  const options = { storage: "opfs-or-memory" };
  const tab = await world.page();
  // The first of these reloads interrupt the creation of the replica at various points.
  for (const milliseconds of [0, 40, 80, 120, 160]) {
    await tab.evaluate(async (milliseconds) => {
      synclane.openReplica({ name: "notes", workspace: "acme" });
      await new Promise((resolve) => setTimeout(resolve, milliseconds));
    }, milliseconds);
    await tab.reload();
  }
  for (let n = 0; n < 5; n++) {
    await open(tab, options);
    assert.equal(await status(tab, "storage"), "opfs");
    await tab.evaluate((n) => notes.put(`n${n}`, {}), n);
    await tab.reload();
  }
  await open(tab, options);
  assert.deepEqual(await keys(tab), ["n0", "n1", "n2", "n3", "n4"]);
});

scenario("opening waits for files that are still held, and neither wipes them nor falls back", async (world) => {
  const tab = await world.tab();
  await tab.evaluate(async () => (await notes.put("n1", {}), replica.close()));
  const files = await storedFiles(tab);

  // This worker holds a file as that of a page that has just gone does.
  const holder = `onmessage = async ({ data }) => {
    for (;;) try { globalThis.held = await data.createSyncAccessHandle(); return postMessage("held"); } catch {}
  }`;
  world.site.replaced.set("/holder.js", { body: holder });
  const outcome = await tab.evaluate(async (path) => {
    const names = path.split("/");
    let directory = await navigator.storage.getDirectory();
    for (const name of names.slice(0, -1)) directory = await directory.getDirectoryHandle(name);
    const holder = new Worker("/holder.js");
    holder.postMessage(await directory.getFileHandle(names.at(-1)));
    await new Promise((held) => (holder.onmessage = held));

    const opening = synclane.openReplica({ name: "notes", workspace: "acme", storage: "opfs-or-memory" });
    const early = await Promise.race([opening, new Promise((resolve) => setTimeout(resolve, 1500, "waits"))]);
    holder.terminate();
    const reopened = await opening;
    return [early, (await reopened.status()).storage, await reopened.collection("notes").get("n1")];
  }, files.at(-1));
  assert.deepEqual(outcome, ["waits", "opfs", {}]);
});

scenario("a worker that is killed in the middle of writing a commit damages nothing", async (world) => {
  const gateway = await world.gateway();
  const rounds = [1, 2, 25];
  for (const writesUntilKill of rounds) {
    const tab = await world.page({
      prepare: () => {
        globalThis.Worker = class extends Worker {
          constructor(...args) {
            super(...args);
            this.addEventListener("message", (event) => {
              if (event.data !== "torn") return;
              event.stopImmediatePropagation();
              this.terminate((globalThis.wasKilled = true));
            });
          }
        };
      },
    });
    await open(tab);
    await leadingWorker(tab).evaluate((left) => {
      const { prototype } = globalThis.FileSystemSyncAccessHandle;
      const write = prototype.write;
      prototype.write = function (bytes, position) {
        if (--left > 0) return write.call(this, bytes, position);
        write.call(this, bytes.subarray(0, bytes.length / 2), position);
        postMessage("torn");
        for (;;);
      };
    }, writesUntilKill);

    const entries = await tab.evaluate(async (round) => {
      const records = Array.from({ length: 100 }, (_, n) => [`${round}-${n}`, { text: "x".repeat(2000) }]);
      return (await notes.putMany(records)).entries.length;
    }, writesUntilKill);
    assert.equal(entries, 100);
    assert(await tab.evaluate(() => globalThis.wasKilled), `no kill at write ${writesUntilKill}`);
    await tab.close();
  }

  const tab = await world.tab();
  assert.equal(await status(tab, "pending"), 100 * rounds.length);
  const verification = await tab.evaluate(
    async (url) => (await replica.sync({ url }), replica.verify({ url })),
    gateway.url,
  );
  assert.deepEqual([verification.matching, verification.differing], [100 * rounds.length, 0]);
});

scenario("a write that has resolved survives a kill of the whole browser", async (world) => {
  const profile = join(world.bench.dir, "profile");
  const start = async () => {
    const browser = (world.browser = await launchWithProfile(profile));
    world.bench.defer(() => browser.close());
    return browser;
  };
  const devtools = await (await start()).browser().newBrowserCDPSession();
  const tab = await world.tab();
  let stored = 0;
  await tab.exposeFunction("report", (count) => (stored = count));
  await tab.evaluate(() => {
    const writeForever = async () => {
      for (let n = 1; ; n++) {
        await replica.transaction((tx) => [tx.put(notes, `a${n}`, {}), tx.put(notes, `b${n}`, {})]);
        globalThis.report(n);
      }
    };
    writeForever();
  });
  await until(() => stored > 50, true);

  const ended = new Promise((resolve) => world.browser.once("close", resolve));
  const { processInfo } = await devtools.send("SystemInfo.getProcessInfo");
  for (const { id, type } of processInfo) if (type === "renderer") process.kill(id, "SIGKILL");
  process.kill(processInfo.find(({ type }) => type === "browser").id, "SIGKILL");
  await ended;

  await start();
  const found = await keys(await world.tab());
  const [a, b] = ["a", "b"].map((prefix) => found.filter((key) => key.startsWith(prefix)).length);
  assert(a >= stored, `${a} of ${stored} transactions are there`);
  assert.equal(a, b);
});

scenario("without OPFS, opening fails clearly, unless memory is allowed, which the status shows", async (world) => {
  const gateway = await world.gateway();
  const refuse = `navigator.storage.getDirectory = () => Promise.reject(new DOMException("Refused", "SecurityError"));`;
  const check = async (tab, cause) => {
    const { kind, message } = await openingFailure(tab);
    assert.equal(kind, "no_storage");
    assert.match(message, cause);
    await open(tab, { storage: "opfs-or-memory" });
    assert.deepEqual([await status(tab, "storage"), await tab.evaluate(() => replica.persist())], ["memory", false]);
    await tab.evaluate(() => notes.put("n1", {}));
  };

  const privateWindow = await world.page({ prepare: refuse });
  await check(privateWindow, /no file storage.*Refused/);
  await privateWindow.evaluate((url) => replica.sync({ url }), gateway.url);
  assert.deepEqual(await gateway.records("notes"), { n1: {} });

  await check(await world.page({ url: world.site.url.replace("127.0.0.1", "insecure.test") }), /not served over https/);

  // Some browsers refuse only in the worker.
  const worker = await (await fetch(`${world.site.url}/worker.js`)).text();
  world.site.replaced.set("/worker.js", { body: refuse + worker });
  await check(await world.page(), /Refused/);
});

scenario("a full quota refuses the write and keeps the outbox", async (world) => {
  const gateway = await world.gateway();
  const tab = await world.page();
  const devtools = await tab.context().newCDPSession(tab);
  await devtools.send("Storage.overrideQuotaForOrigin", { origin: world.site.url, quotaSize: 4_000_000 });
  await open(tab);

  const full = await failure(tab, async () => {
    for (globalThis.stored = 0; globalThis.stored < 1000; globalThis.stored++) {
      await notes.put(`n${globalThis.stored}`, { text: "x".repeat(100_000) });
    }
  });
  assert.equal(full.kind, "storage");
  assert.match(full.message, /quota|full/);
  const stored = await tab.evaluate(() => globalThis.stored);
  assert(stored > 0);

  // The replica also opens while the quota is still full.
  await tab.reload();
  await open(tab);
  assert.equal(await status(tab, "pending"), stored);

  await devtools.send("Storage.overrideQuotaForOrigin", { origin: world.site.url });
  await tab.evaluate((url) => replica.connect({ url }), gateway.url);
  await until(() => status(tab, "isSynced"), true);
  assert.equal(
    await gateway.native("sync").then(() => gateway.native("query", "SELECT count(*) AS n FROM notes")),
    `{"n":${stored}}`,
  );
});

scenario("the application can tell whether the browser agreed to persist the replica", async (world) => {
  const [tab, other] = [await world.tab(), await world.tab()];
  await other.evaluate(
    () => void replica.watchStatus().subscribe(({ data }) => (globalThis.persisted = data?.persisted)),
  );
  const devtools = await tab.context().browser().newBrowserCDPSession();
  const permit = (setting) =>
    devtools.send("Browser.setPermission", {
      origin: world.site.url,
      permission: { name: "persistent-storage" },
      setting,
    });

  await permit("denied");
  assert.equal(await tab.evaluate(() => replica.persist()), false);
  await until(() => other.evaluate(() => globalThis.persisted), false);
  await permit("granted");
  assert.equal(await tab.evaluate(() => replica.persist()), true);
  await until(() => other.evaluate(() => globalThis.persisted), true);
});

scenario("deleting a replica closes it in every tab, and leaves no file of it", async (world) => {
  const kept = await world.tab({ name: "notes/kept" });
  await kept.evaluate(() => notes.put("kept", {}));
  const keptFiles = await storedFiles(kept);
  const [leader, follower] = [await world.tab({ user: "ada" }), await world.tab({ user: "ada" })];
  const inMemory = await world.tab({ storage: "memory" });
  await leader.evaluate(() => notes.put("secret", {}));
  const watch = await watchKeys(leader);

  await follower.evaluate(() => synclane.deleteReplica("notes"));
  assert.deepEqual((await storedFiles(follower)).sort(), keptFiles.sort());
  for (const tab of [leader, follower, inMemory]) {
    assert.match(await tab.evaluate(async () => (await replica.closed).message), /deleted/);
  }
  assert.deepEqual(await watch(), ["error", "closed"]);

  await follower.evaluate(() => synclane.deleteReplica("notes"));
  await open(follower, { user: "bob" });
  assert.deepEqual([await keys(follower), await keys(kept)], [[], ["kept"]]);
});

scenario("a tab that was frozen during a sign-out does not bring the records back", async (world) => {
  await usePuppeteer(world, chromiumOptions());
  const gateway = await world.gateway();
  await gateway.put("notes", "secret", {});
  for (const isOpenedAgain of [false, true]) {
    const [frozen, tab] = [await world.tab({}, gateway), await world.tab()];
    await until(() => keys(tab), ["secret"]);
    const devtools = await frozen.createCDPSession();
    await devtools.send("Page.setWebLifecycleState", { state: "frozen" });
    await tab.evaluate(() => synclane.deleteReplica("notes"));
    if (isOpenedAgain) await open(tab);

    await devtools.send("Page.setWebLifecycleState", { state: "active" });
    assert.match(await frozen.evaluate(async () => (await replica.closed).message), /deleted/);
    if (!isOpenedAgain) await open(tab);
    assert.deepEqual([await keys(tab), await status(tab, "connection")], [[], "disconnected"]);
    await tab.close();
  }
});

/** The module panics if it cannot get random numbers, which it needs for each write. */
const BREAK_RANDOMNESS = `crypto.getRandomValues = () => { throw new Error("no randomness"); };`;

scenario(
  "a panic rejects the calls that wait in every tab, and the replica goes on with all that it had",
  async (world) => {
    const [leader, follower] = [await world.tab(), await world.tab()];
    const watch = await watchKeys(follower);
    await follower.evaluate(async () => {
      globalThis.waiting = (await notes.put("before", {})).settled().catch((error) => error.kind);
      await notes.get("before");
    });
    await leadingWorker(leader).evaluate(`${BREAK_RANDOMNESS} undefined`);

    const crash = await failure(leader, () => notes.putMany(Array.from({ length: 500 }, (_, n) => [`lost${n}`, {}])));
    assert.equal(crash.kind, "panic");
    assert.equal(await follower.evaluate(() => globalThis.waiting), "panic");

    await leader.evaluate(() => notes.put("after", {}));
    await until(watch, ["partial", ["after", "before"]]);
    assert.equal(await status(follower, "pending"), 2);
  },
);

scenario("a tab whose engine keeps crashing closes the replica", async (world) => {
  const tab = await world.tab();
  // Every later worker crashes as soon as it has opened the replica.
  const worker = await (await fetch(`${world.site.url}/worker.js`)).text();
  const crashOnOpen = `const post = postMessage;
    self.postMessage = (message) => {
      post(message);
      if (message.type === "opened") setTimeout(() => { throw new WebAssembly.RuntimeError("out of memory"); });
    };`;
  world.site.replaced.set("/worker.js", { body: crashOnOpen + worker });
  await tab.evaluate(() => notes.put("n1", {}));
  const crashing = await world.tab();
  await tab.close();
  assert.match(await crashing.evaluate(async () => (await replica.closed).message), /crashed.*out of memory/);

  world.site.replaced.clear();
  assert.deepEqual(await keys(await world.tab()), ["n1"]);
});
