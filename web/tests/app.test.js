// A new project that has installed the tarball, built by each bundler with no plugin for it and no copied files.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { createRequire } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import * as vite from "vite";
import * as vite7 from "vite7";
import webpack from "webpack";
import { startGateway } from "./support/gateway.js";
import { project } from "./support/project.js";
import { scenario, until } from "./support/world.js";

const summary = (page) => () => page.textContent("#summary");
const titles = (page) => () => page.locator("li").allTextContents();

async function add(page, title) {
  await page.fill("input", title);
  await page.press("input", "Enter");
  await page.getByText(title, { exact: true }).waitFor();
}

const DEV_SERVER = { root: project, logLevel: "error", server: { host: "127.0.0.1", port: 0 } };

async function listen(world, server) {
  world.bench.defer(() => server.close());
  await server.listen();
  return new URL(server.resolvedUrls.local[0]).origin;
}

test("the declarations give an application its types", () => {
  const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
  const { stdout, status } = spawnSync(process.execPath, [tsc, "--project", project], { encoding: "utf8" });
  assert.deepEqual([stdout, status], ["", 0]);
});

scenario("a Vite build syncs with a native replica, and works offline across a reload", async (world) => {
  const outDir = (world.site.folder = join(world.bench.dir, "site"));
  await vite.build({ root: project, logLevel: "error", build: { outDir } });
  const gateway = await world.gateway();
  await gateway.put("notes", "pinned", { title: "From native", done: true });
  const page = await world.page({ url: `${world.site.url}/?gateway=${gateway.url}` });
  await until(summary(page), "ready, 0 open, 0 waiting, live");
  assert.equal(await page.textContent("#pinned"), "From native");

  // As the manual says, a service worker keeps the application's own files.
  await page.evaluate(async () => {
    await navigator.serviceWorker.register("/service-worker.js");
    await navigator.serviceWorker.ready;
  });
  await page.reload();
  await until(summary(page), "ready, 0 open, 0 waiting, live");

  world.site.isDown = true;
  gateway.cut();
  await add(page, "Offline");
  await page.reload();
  await until(summary(page), "ready, 1 open, 1 waiting, offline");
  await until(titles(page), ["Offline", "From native"]);

  gateway.restore();
  await page.evaluate(() => dispatchEvent(new Event("online")));
  await until(summary(page), "ready, 1 open, 0 waiting, live");
  assert.deepEqual((await gateway.records("notes")).Offline, { title: "Offline", done: false });

  // Only the row that changed is rendered again.
  await page.evaluate(() => (globalThis.rendered.length = 0));
  await page.getByText("Offline", { exact: true }).click();
  await until(summary(page), "ready, 0 open, 0 waiting, live");
  await until(() => page.evaluate(() => globalThis.rendered), ["Offline"]);
});

scenario("in Vite's dev server, React's strict mode leaves exactly one connection", async (world) => {
  // A build sets this for the whole process, and strict mode mounts twice only in development.
  process.env.NODE_ENV = "development";
  const origin = await listen(world, await vite.createServer(DEV_SERVER));
  const gateway = await startGateway(world.bench, origin);
  const page = await world.page({ url: `${origin}/?gateway=${gateway.url}` });
  const openHandles = () =>
    page.evaluate(async () => (await navigator.locks.query()).held.filter(({ name }) => name.includes("/tab/")).length);

  await until(summary(page), "ready, 0 open, 0 waiting, live");
  await add(page, "Strict");
  await until(summary(page), "ready, 1 open, 0 waiting, live");
  assert.deepEqual(await page.evaluate(() => globalThis.rendered), ["Strict", "Strict"]);
  await until(gateway.openStreams, 1);
  assert.equal(await openHandles(), 1);

  await page.getByText("Switch user").click();
  await until(summary(page), "ready, 0 open, 0 waiting, live");
  await until(gateway.openStreams, 1);
  assert.equal(await openHandles(), 1);

  await page.getByText("Leave").click();
  await until(gateway.openStreams, 0);
  await until(() => page.workers().length, 0);
});

scenario("the dev server of Vite 7, which treats dependencies differently, works too", async (world) => {
  const server = await vite7.createServer({ ...DEV_SERVER, configFile: false });
  const origin = await listen(world, server);
  const gateway = await startGateway(world.bench, origin);
  const page = await world.page({ url: `${origin}/plain.html?gateway=${gateway.url}` });
  await until(() => page.title(), "confirmed");
});

scenario("a webpack build syncs", async (world) => {
  const path = (world.site.folder = join(world.bench.dir, "site"));
  const config = {
    mode: "production",
    context: project,
    entry: "./src/plain.js",
    output: { path },
    performance: false,
  };
  const stats = await promisify(webpack)(config);
  assert(!stats.hasErrors() && !stats.hasWarnings(), stats.toString());
  world.site.replaced.set("/", { body: '<!doctype html><script src="/main.js"></script>', type: "text/html" });

  const gateway = await world.gateway();
  const page = await world.page({ url: `${world.site.url}/?gateway=${gateway.url}` });
  await until(() => page.title(), "confirmed");
  assert.deepEqual(await gateway.records("notes"), { n1: { title: "No framework", done: false } });
});
