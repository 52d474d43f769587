// Many tabs on one replica: who leads, and what happens when the leader goes.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { dist } from "./support/project.js";
import { chromiumOptions, usePuppeteer } from "./support/puppeteer.js";
import { serveHttp } from "./support/servers.js";
import {
  failure,
  keys,
  leadingWorker,
  loseAnswersToWrites,
  open,
  openingFailure,
  scenario,
  status,
  until,
  watchKeys,
} from "./support/world.js";

const closedAs = (page) => page.evaluate(async () => (await replica.closed).kind);

scenario(
  "ten tabs that open at once have one leader and one connection, and live queries fire in all",
  async (world) => {
    const gateway = await world.gateway();
    const tabs = await Promise.all(Array.from({ length: 10 }, () => world.page()));
    await Promise.all(tabs.map((tab) => open(tab, {}, gateway)));
    const watches = await Promise.all(tabs.map(watchKeys));

    const writes = tabs.map((tab, n) => tab.evaluate(async (n) => (await notes.put(`t${n}`, { n })).settled(), n));
    for (const settlement of await Promise.all(writes)) assert(settlement.confirmed);
    await gateway.put("notes", "native", {});
    for (const watch of watches) await until(watch, ["ready", ["native", ...tabs.map((_, n) => `t${n}`)]]);

    const devices = await Promise.all(tabs.map((tab) => tab.evaluate(async () => (await replica.info()).device)));
    assert.equal(new Set(devices).size, 1);
    // Every tab has a worker in reserve, and a leader has another.
    await until(() => tabs.map((tab) => tab.workers().length).sort(), [...Array(9).fill(1), 2]);
    await until(gateway.openStreams, 1);
  },
);

scenario("a write that the leader stored but never answered is applied once", async (world) => {
  const gateway = await world.gateway();
  const [leader, follower] = [await world.tab(), await world.tab({}, gateway)];
  await leader.evaluate(() => notes.put("counter", { n: 0 }));
  await loseAnswersToWrites(leader);

  const write = follower.evaluate(async () => (await notes.update("counter", (counter) => counter.n++)).settled());
  await until(() => leader.evaluate(() => notes.get("counter")), { n: 1 });
  await leader.close();

  assert((await write).confirmed);
  assert.deepEqual(await follower.evaluate(() => notes.get("counter")), { n: 1 });
  assert.deepEqual(await gateway.records("notes"), { counter: { n: 1 } });
});

scenario("calls that the leader never got finish on the next one, in their order", async (world) => {
  const [leader, follower] = [await world.tab(), await world.tab()];
  const watch = await watchKeys(follower);
  await follower.evaluate(async () => {
    await notes.put("n", { log: "" });
    await new Promise((hasRead) => {
      globalThis.transaction = replica.transaction(async (tx) => {
        await tx.put(notes, "first", { found: await tx.get(notes, "absent") });
        await new Promise((goOn) => hasRead((globalThis.goOn = goOn)));
        await tx.put(notes, "second", {});
      });
    });
    const post = BroadcastChannel.prototype.postMessage;
    BroadcastChannel.prototype.postMessage = function (message) {
      if (message.type === "join") BroadcastChannel.prototype.postMessage = post;
      if (message.type !== "call") post.call(this, message);
    };
    for (const letter of "abc") notes.update("n", (note) => (note.log += letter));
    globalThis.read = notes.get("n");
  });
  await leader.close();

  assert.deepEqual(await follower.evaluate(() => globalThis.read), { log: "abc" });
  await follower.evaluate(() => (globalThis.goOn(), globalThis.transaction));
  await until(watch, ["partial", ["first", "n", "second"]]);
});

scenario("updates and transactions from several tabs at once lose no increment", async (world) => {
  const tabs = [await world.tab(), await world.tab(), await world.tab()];
  await tabs[0].evaluate(() => notes.put("counter", { n: 0 }));
  const increment = () =>
    Promise.all(
      Array.from({ length: 20 }).flatMap(() => [
        notes.update("counter", (counter) => counter.n++),
        replica.transaction(async (tx) => tx.put(notes, "counter", { n: (await tx.get(notes, "counter")).n + 1 })),
      ]),
    );
  await Promise.all(tabs.map((tab) => tab.evaluate(increment)));
  assert.deepEqual(await tabs[1].evaluate(() => notes.get("counter")), { n: 120 });
});

scenario("a page that is busy holds up no other, and then gets the latest result and no backlog", async (world) => {
  const [leader, follower] = [await world.tab(), await world.tab()];
  await leader.evaluate(async () => {
    await notes.put("counter", { n: 0 });
    globalThis.seen = [];
    await new Promise((ready) =>
      notes.watch("counter").subscribe(({ data }) => data && ready(globalThis.seen.push(data.n))),
    );
  });
  let release;
  const gate = await serveHttp(world.bench, (_, response) => {
    release = () => response.setHeader("access-control-allow-origin", "*").end();
  });
  // A synchronous request blocks the page's thread until it is answered.
  const blocked = leader.evaluate((url) => {
    const request = new XMLHttpRequest();
    request.open("GET", url, false);
    request.send();
  }, gate);
  await until(() => release !== undefined, true);

  await follower.evaluate(async () => {
    for (let n = 1; n <= 50; n++) await notes.put("counter", { n });
    for await (const counter of notes.watch("counter")) if (counter.n === 50) break;
  });
  release();
  await blocked;
  await until(() => leader.evaluate(() => globalThis.seen.at(-1)), 50);
  assert((await leader.evaluate(() => globalThis.seen.length)) < 10);
});

scenario("a tab takes the lead although the site's files can no longer be loaded", async (world) => {
  const [leader, follower] = [await world.tab(), await world.tab()];
  for (const file of ["/worker.js", "/synclane.wasm"]) world.site.replaced.set(file, { status: 404 });
  await leader.evaluate(() => notes.put("before", {}));
  await leader.close();
  await follower.evaluate(() => notes.put("after", {}));
  assert.deepEqual(await keys(follower), ["after", "before"]);
});

scenario("a new leader keeps the filter that was set last, and sync lasts while any tab wants it", async (world) => {
  const gateway = await world.gateway();
  const options = { filter: { tables: ["notes"] } };
  const [first, second, third] = [
    await world.tab(options),
    await world.tab(options),
    await world.tab(options, gateway),
  ];
  await first.evaluate(() => replica.setFilter({ tables: ["notes", "tags"] }));
  await first.evaluate(() => replica.close());
  assert.deepEqual(await second.evaluate(() => replica.filter()), { tables: ["notes", "tags"] });

  await until(() => status(second, "connection"), "live");
  await third.close();
  await until(() => status(second, "connection"), "disconnected");
  await until(gateway.openStreams, 0);
});

scenario("a leader that is frozen hands over, and follows when it wakes", async (world) => {
  await usePuppeteer(world, chromiumOptions());
  const gateway = await world.gateway();
  const [leader, visible] = [await world.tab({}, gateway), await world.tab({}, gateway)];
  const watch = await watchKeys(leader);
  const devtools = await leader.createCDPSession();

  await devtools.send("Page.setWebLifecycleState", { state: "frozen" });
  assert(await visible.evaluate(async () => (await (await notes.put("a", {})).settled()).confirmed));
  // It is the visible tab that leads now, with a second worker.
  await until(() => visible.workers().length, 2);

  await devtools.send("Page.setWebLifecycleState", { state: "active" });
  await leader.evaluate(() => notes.put("b", {}));
  await until(watch, ["ready", ["a", "b"]]);
});

/** Takes a leading tab to another page and back. Gives that tab, if the browser cached it meanwhile. */
async function leaveAndComeBack(world, gateway) {
  const [leader, other] = [await world.tab({}, gateway), await world.tab({}, gateway)];
  await leader.bringToFront();
  await leader.evaluate(() => {
    addEventListener("pageshow", (event) => (globalThis.wasCached = event.persisted));
    notes.watchAll().subscribe(({ data }) => (globalThis.seen = data?.map((row) => row.key)));
  });

  await leader.goto(`${world.site.url}/elsewhere`);
  assert(await other.evaluate(async () => (await (await notes.put("a", {})).settled()).confirmed));

  await leader.goBack();
  if (await leader.evaluate(() => globalThis.wasCached)) return leader;
  await Promise.all([leader.close(), other.close()]);
}

scenario("a leader in the back-forward cache hands over, and works when the user comes back", async (world) => {
  await usePuppeteer(world, chromiumOptions());
  const gateway = await world.gateway();
  // A browser is free to drop a page from that cache, and Chromium does so now and then on a busy machine.
  let leader;
  for (let tries = 0; tries < 4 && !leader; tries++) leader = await leaveAndComeBack(world, gateway);
  assert(leader, "the page was never cached");
  await leader.evaluate(() => notes.put("b", {}));
  await until(() => leader.evaluate(() => globalThis.seen), ["a", "b"]);
});

scenario("calls reject while the leader is silent, and work again when it answers", async (world) => {
  const [leader, follower] = [await world.tab(), await world.page()];
  // A slow machine may itself take this long to open.
  await until(() => open(follower, { leaderTimeoutMs: 2000 }).then(() => true, String), true);
  const worker = leadingWorker(leader);
  await worker.evaluate(() => {
    globalThis.post = BroadcastChannel.prototype.postMessage;
    BroadcastChannel.prototype.postMessage = () => {};
  });

  const silent = await failure(follower, () => notes.get("n1"));
  assert.equal(silent.kind, "unavailable");
  assert.match(silent.message, /has not answered/);

  await worker.evaluate(() => void (BroadcastChannel.prototype.postMessage = globalThis.post));
  await until(async () => (await failure(follower, () => notes.get("n1"))).kind, "no error");
});

scenario("a newer schema takes over from older tabs, which store their writes and close as outdated", async (world) => {
  const gateway = await world.gateway();
  const schema = { notes: {} };
  const older = [await world.tab({ schema }), await world.tab({ schema })];
  const watch = await watchKeys(older[1]);
  const newer = await world.page();
  // The older follower writes until it is told to stop.
  const written = older[1].evaluate(async () => {
    let count = 0;
    try {
      for (; ; count++) await notes.put(`n${count}`, {});
    } catch (error) {
      return { count, kind: error.kind };
    }
  });
  await until(async () => (await keys(older[0])).length > 0, true);

  await open(newer, { schema: { notes: {}, tags: { indexes: [["name"]] } } }, gateway);
  await newer.evaluate(async () => (await replica.collection("tags").put("t1", { name: "new" })).settled());

  const { count, kind } = await written;
  assert.equal(kind, "outdated");
  for (const tab of older) assert.equal(await closedAs(tab), "outdated");
  assert.deepEqual(await watch(), ["error", "outdated"]);
  await until(() => status(newer, "pending"), 0);
  assert.equal(Object.keys(await gateway.records("notes")).length, count);
});

scenario("an older version cannot take the replica from a newer one", async (world) => {
  const current = await world.tab({ version: 2 });
  assert.equal((await openingFailure(await world.page(), { version: 1 })).kind, "outdated");
  await current.evaluate(() => notes.put("n1", {}));

  const { version } = JSON.parse(readFileSync(join(dist, "../package.json"), "utf8"));
  const code = readFileSync(join(dist, "index.js"), "utf8");
  world.site.replaced.set("/index.js", { body: code.replaceAll(`"${version}"`, '"999.0.0"') });
  const withNewerPackage = await world.tab({ version: 2 });
  assert.equal(await closedAs(current), "outdated");

  world.site.replaced.clear();
  assert.equal((await openingFailure(await world.page(), { version: 2 })).kind, "outdated");
  assert.deepEqual(await keys(withNewerPackage), ["n1"]);
});

scenario("a tab of another workspace or user is refused, and disturbs nobody", async (world) => {
  const [ada, other] = [await world.tab({ user: "ada" }), await world.page()];
  const refusals = async () => [
    (await openingFailure(other, { user: "ada", workspace: "other" })).kind,
    (await openingFailure(other, { user: "bob" })).kind,
  ];
  assert.deepEqual(await refusals(), ["invalid", "wrong_user"]);
  await ada.evaluate(() => notes.put("n1", {}));
  await ada.close();
  assert.deepEqual(await refusals(), ["invalid", "wrong_user"]);
});

scenario("sync tries at once when the browser is online again or the page is shown", async (world) => {
  const gateway = await world.gateway();
  const [, tab] = [await world.tab(), await world.tab({}, gateway)];
  const hints = await tab.evaluate(() => {
    const methods = [];
    const post = BroadcastChannel.prototype.postMessage;
    BroadcastChannel.prototype.postMessage = function (message) {
      methods.push(message.method);
      post.call(this, message);
    };
    dispatchEvent(new Event("online"));
    document.dispatchEvent(new Event("visibilitychange"));
    return methods;
  });
  assert.deepEqual(hints, ["networkIsBack", "networkIsBack"]);

  gateway.cut();
  await tab.evaluate(() => notes.put("n1", {}));
  await until(() => status(tab, "connection"), "offline");
  gateway.restore();
  await tab.evaluate(() => dispatchEvent(new Event("online")));
  await until(() => status(tab, "isSynced"), true);
});
