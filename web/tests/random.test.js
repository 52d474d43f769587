// Several tabs and a native replica write while tabs are closed and the network is cut at random.
// SYNCLANE_SEED repeats a run's choices, though not the browser's timing. SYNCLANE_STEPS makes it longer.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { loseAnswersToWrites, open, scenario, status, until } from "./support/world.js";

const SEED = Number(process.env.SYNCLANE_SEED ?? Math.floor(Math.random() * 2 ** 31));
const STEPS = Number(process.env.SYNCLANE_STEPS ?? 120);
const TABS = 3;

/** A linear congruential generator. It gives a whole number below `bound`. */
function generator(state) {
  return (bound) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
}

/**
 * Runs in a tab. Each transaction adds a record and counts it, so a lost, repeated or torn one shows. All writers also
 * edit one shared record, each in a field of its own and in one that they contest.
 */
async function writeSome([writer, count]) {
  for (let n = 0; n < count; n++) {
    await replica.transaction(async (tx) => {
      const made = (await tx.get(notes, `count/${writer}`))?.made ?? 0;
      await tx.put(notes, `record/${writer}/${made}`, {});
      await tx.put(notes, `count/${writer}`, { made: made + 1 });
    });
    await notes.update("shared", (shared) =>
      Object.assign(shared, { last: writer, [writer]: (shared[writer] ?? 0) + 1 }),
    );
    globalThis.reportStored();
  }
}

scenario(`a random run of tabs and a native replica loses nothing and converges (seed ${SEED})`, async (world) => {
  console.log(`SYNCLANE_SEED=${SEED}`);
  const random = generator(SEED);
  const gateway = await world.gateway();
  await gateway.put("notes", "shared", {});

  const writers = [];
  async function startWriter() {
    const writer = {
      name: `tab${writers.length}`,
      page: await world.page(),
      asked: 0,
      stored: 0,
      work: Promise.resolve(),
    };
    writers.push(writer);
    await writer.page.exposeFunction("reportStored", () => writer.stored++);
    await open(writer.page, {}, gateway);
    return writer;
  }
  const errors = [];
  function write(writer, count) {
    writer.asked += count;
    writer.work = writer.work
      .then(() => writer.page.evaluate(writeSome, [writer.name, count]))
      .catch((error) => writer.wasClosed || errors.push(error));
  }

  // The oldest tab leads.
  const tabs = [];
  while (tabs.length < TABS) tabs.push(await startWriter());
  await until(() => status(tabs[0].page, "isSynced"), true);
  let nativeWrites = 0;

  for (let step = 0; step < STEPS; step++) {
    const choice = random(100);
    if (choice < 55) {
      write(tabs[random(TABS)], 1 + random(8));
    } else if (choice < 68) {
      await gateway.native("patch", "notes", "shared", JSON.stringify({ last: "native", native: ++nativeWrites }));
      if (random(2)) await gateway.native("sync");
    } else if (choice < 76) {
      gateway.cut();
    } else if (choice < 88) {
      gateway.restore();
      await tabs[random(TABS)].page.evaluate(() => dispatchEvent(new Event("online")));
    } else {
      for (const tab of tabs) write(tab, 10);
      const isLeader = random(3) > 0;
      const [closing] = tabs.splice(isLeader ? 0 : 1 + random(TABS - 1), 1);
      // Otherwise the leader would rarely go between storing a write and answering it.
      if (isLeader && random(2)) await loseAnswersToWrites(closing.page);
      await sleep(random(60));
      closing.wasClosed = true;
      await closing.page.close();
      tabs.push(await startWriter());
    }
    await sleep(random(20));
  }

  await Promise.all(writers.map((writer) => writer.work));
  assert.deepEqual(errors, []);
  gateway.restore();
  await gateway.native("sync");
  await tabs[0].page.evaluate(() => dispatchEvent(new Event("online")));
  await until(() => status(tabs[0].page, "pending"), 0);
  assert.equal(await status(tabs[0].page, "needsDecision"), false);

  const records = await gateway.records("notes");
  for (const { page } of tabs) {
    await until(() => page.evaluate(async () => Object.fromEntries((await notes.list()).map(Object.values))), records);
  }
  assert.equal(records.shared.native ?? 0, nativeWrites);
  for (const { name, asked, stored, wasClosed } of writers) {
    const made = records[`count/${name}`]?.made ?? 0;
    assert.equal(Object.keys(records).filter((key) => key.startsWith(`record/${name}/`)).length, made, name);
    // A tab that was closed may have stored writes that it had no time to report.
    for (const count of [made, records.shared[name] ?? 0]) {
      assert(
        count >= (wasClosed ? stored : asked) && count <= asked,
        `${name}: ${count} of ${stored} to ${asked} writes`,
      );
    }
  }
  console.log(`${writers.length} tabs made ${Object.keys(records).length} records`);
});
