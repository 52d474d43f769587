// Takes the pictures in docs/inspector.md.

import { join } from "node:path";
import { conflict, devices } from "./scene.js";
import { Bench, launch, root } from "./support.js";

const browser = await launch();
await Bench.use(browser, async (bench) => {
  const scene = await devices(bench);
  const { laptop, phone } = scene;

  const bursts = [14, 3, 6, 28, 9, 2, 17, 40, 12, 5, 22, 8, 31, 4, 11, 19];
  for (const [round, count] of bursts.entries()) {
    const author = round % 3 === 0 ? laptop : phone;
    const tasks = Array.from({ length: count }, (_, n) => ({ id: `t${round}-${n}`, title: "Review", done: n < 2 }));
    await author.run("import", "tasks", bench.file("tasks.json", JSON.stringify(tasks)));
    if (author === phone) await phone.run("sync");
    await laptop.run("sync");
  }
  await laptop.run("put", "drafts", "q3-report", '{"title":"Third quarter","words":1840}');
  await conflict(scene, "launch-plan", {
    base: '{"title":"Launch plan","budget":12000.00,"tags":["draft"]}',
    mine: '{"title":"Launch plan for spring","budget":14500.50}',
    theirs: '{"title":"Launch checklist","tags":["approved"]}',
  });
  await laptop.run("patch", "tasks", "t0-3", '{"done":true}');
  await laptop.run("delete", "tasks", "t0-4");

  const { url } = await laptop.inspect();
  for (const [view, colorScheme] of [
    ["outbox", "light"],
    ["conflicts", "dark"],
  ]) {
    const page = await bench.page(`${url}#${view}`, { colorScheme, viewport: { width: 1180, height: 400 } });
    await page.locator(`#${view}-items > *`).first().waitFor();
    await page.locator(".run").first().waitFor();
    await page.screenshot({ path: join(root, "docs", "images", `inspector-${view}.png`), fullPage: true });
  }
}).finally(() => browser.close());
