// When the package's own files cannot be loaded, the error must say why.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { dist } from "./support/project.js";
import { open, openingFailure, scenario } from "./support/world.js";

async function assertFailsToLoad(page, cause) {
  // Memory is no way out of these.
  const { kind, message } = await openingFailure(page, { storage: "opfs-or-memory" });
  assert.equal(kind, "load");
  assert.match(message, cause);
}

scenario("an address that answers with something else is named in the error", async (world) => {
  const page = await world.page();
  const webPage = { body: "<!doctype html><title>App</title>", type: "text/html" };
  for (const [file, answer, cause] of [
    ["/synclane.wasm", webPage, /synclane\.wasm is answered with a web page/],
    ["/synclane.wasm", { status: 404 }, /synclane\.wasm could not be fetched: the server answered 404/],
    ["/synclane.wasm", { body: "not a module" }, /synclane\.wasm could not be compiled/],
    ["/worker.js", webPage, /worker could not be started/],
  ]) {
    world.site.replaced = new Map([[file, answer]]);
    await assertFailsToLoad(page, cause);
  }
  // A failure is not remembered.
  world.site.replaced.clear();
  await open(page);
});

scenario("a server that does not know the content type of WebAssembly will do", async (world) => {
  const body = readFileSync(join(dist, "synclane.wasm"));
  world.site.replaced.set("/synclane.wasm", { body, type: "application/octet-stream" });
  assert.deepEqual(await (await world.tab()).evaluate(() => notes.list()), []);
});

scenario("a content security policy that forbids a part is named in the error", async (world) => {
  const withPolicy = (policy) => {
    world.site.headers = { "content-security-policy": policy };
    return world.page();
  };
  const enough = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'";
  await assertFailsToLoad(
    await withPolicy("default-src 'self'"),
    /forbidden by the content security policy.*wasm-unsafe-eval/,
  );
  await assertFailsToLoad(await withPolicy(`${enough}; worker-src 'none'`), /worker-src/);
  await assertFailsToLoad(await withPolicy(`${enough}; connect-src 'none'`), /connect-src/);
  await open(await withPolicy(enough));
});

test("the page's thread gets less than 20 KB, gzipped", (t) => {
  const size = (file) => gzipSync(readFileSync(join(dist, file))).length;
  const onPage = size("index.js") + size("react.js");
  t.diagnostic(`page ${onPage}, worker ${size("worker.js")}, module ${size("synclane.wasm")} bytes`);
  assert(onPage < 20_000);
});
