// A short pass in Firefox, where it is installed.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { test } from "node:test";
import { usePuppeteer } from "./support/puppeteer.js";
import { keys, open, scenario, status, until, watchKeys } from "./support/world.js";

const onPath = process.env.PATH.split(delimiter).flatMap((dir) => [join(dir, "firefox-esr"), join(dir, "firefox")]);
const executablePath = process.env.FIREFOX ?? onPath.find((path) => existsSync(path));

/** Every name resolves to loopback, so that Firefox reaches none of its own services. */
const extraPrefsFirefox = { "network.dns.native-is-localhost": true, "network.proxy.type": 0, "network.trr.mode": 5 };

async function shortPass(world) {
  await usePuppeteer(world, { browser: "firefox", executablePath, extraPrefsFirefox });
  const gateway = await world.gateway();
  const [leader, follower] = [await world.tab({}, gateway), await world.tab({}, gateway)];
  const watch = await watchKeys(follower);
  await gateway.put("notes", "native", '{"id":9007199254740993}');
  assert(await leader.evaluate(async () => (await (await notes.put("online", {})).settled()).confirmed));
  await until(watch, ["ready", ["native", "online"]]);
  assert.equal(await follower.evaluate(async () => String((await notes.get("native")).id)), "9007199254740993");

  gateway.cut();
  const writing = follower.evaluate(async () => {
    await notes.put("offline", { n: 0 });
    for (let n = 0; n < 200; n++) await notes.update("offline", (note) => note.n++);
  });
  await leader.close();
  await writing;
  await follower.reload();
  await open(follower, {}, gateway);
  assert.deepEqual(
    [await keys(follower), await status(follower, "storage")],
    [["native", "offline", "online"], "opfs"],
  );

  gateway.restore();
  await until(() => status(follower, "isSynced"), true);
  assert.deepEqual((await gateway.records("notes")).offline, { n: 200 });

  await follower.evaluate(() => synclane.deleteReplica("notes"));
  await open(follower);
  assert.deepEqual(await keys(follower), []);
}

const name = "in Firefox, tabs sync, hand over, work offline across a reload, and delete the replica";
if (executablePath) scenario(name, shortPass);
else test(name, { skip: "Firefox is missing: install it, or name its program in FIREFOX" });
