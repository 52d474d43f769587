// Does one job in Chromium with a new profile on disk, and prints what it measured as a JSON array.
//
//   device.js sync LIBRARY RECORDS PAGE GATEWAY   seconds: the first sync, its longest pause, and five reloads
//   device.js writes LIBRARY RECORDS PAGE         seconds: single writes, each awaited
//   device.js floor - RECORDS PAGE                seconds: bare SQLite
//   device.js download                            gzipped bytes: all of the package, and the part on the page's thread

import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { delimiter, join } from "node:path";
import { gzipSync } from "node:zlib";
import { chromium } from "playwright-core";

const RELOADS = 5;
const [job, library, records, pageUrl, gatewayUrl] = process.argv.slice(2);
const count = Number(records);

async function inBrowser(query, work) {
  const onPath = (name) => process.env.PATH.split(delimiter).map((dir) => join(dir, name));
  const executablePath =
    process.env.CHROMIUM ?? ["chromium", "chromium-browser", "google-chrome"].flatMap(onPath).find(existsSync);
  if (!executablePath) throw new Error("Chromium is missing: install it, or name its program in CHROMIUM");
  const profile = mkdtempSync("profile-");
  const args = ["--disable-gpu", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launchPersistentContext(profile, { executablePath, args });
  try {
    const [page] = browser.pages();
    await page.goto(`${pageUrl}/index.html${query}`);
    const run = (name, ...values) => page.evaluate(([name, values]) => globalThis.jobs[name](...values), [name, values]);
    return await work(run, page);
  } finally {
    await browser.close();
    rmSync(profile, { recursive: true });
  }
}

function gzipped(...files) {
  const read = (file) => readFileSync(new URL(`node_modules/synclane/dist/${file}`, import.meta.url));
  return files.reduce((sum, file) => sum + gzipSync(read(file), { level: 9 }).length, 0);
}

const jobs = {
  sync: () =>
    inBrowser(`?library=${library}`, async (run, page) => {
      const figures = await run("firstSync", gatewayUrl, count);
      for (let reload = 0; reload < RELOADS; reload++) {
        await page.reload();
        figures.push(await run("firstQuery"));
      }
      return figures;
    }),
  writes: () => inBrowser(`?library=${library}`, async (run) => [await run("writes", count)]),
  floor: () => inBrowser("", async (run) => [await run("bareSqlite", count)]),
  download: () => [gzipped("index.js", "react.js", "worker.js", "synclane.wasm"), gzipped("index.js", "react.js")],
};
console.log(JSON.stringify(await jobs[job]()));
