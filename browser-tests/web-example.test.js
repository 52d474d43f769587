import assert from "node:assert/strict";
import { after, test } from "node:test";
import { Bench, launch, until } from "./support.js";

const browser = await launch();
after(() => browser.close());

const FIRST = "Tick this, and watch the terminal";

/** A test with the example running and its page live. `inRust` reads the last list that its replica printed. */
function scenario(name, body) {
  test(name, () =>
    Bench.use(browser, async (bench) => {
      const example = await bench.serve("web");
      const page = await bench.page(example.url);
      const inRust = () => [...example.output().matchAll(/The Rust replica has: (.*)\n/g)].at(-1)?.[1];
      const titles = async () => (await page.locator("li label").allTextContents()).map((text) => text.trim());
      const status = () => page.getByRole("status").textContent();
      const add = async (title) => {
        await page.getByLabel("New to-do").fill(title);
        await page.getByRole("button", { name: "Add" }).click();
      };
      await until(titles, [FIRST]);
      await body({ bench, example, page, inRust, titles, status, add });
    }),
  );
}

scenario("the page and a Rust replica see each other's writes live", async (scene) => {
  const { bench, example, page, inRust, titles, add } = scene;
  await page.getByLabel(FIRST).click();
  await add("<b>Milk</b>");
  await until(inRust, `[x] "${FIRST}", [ ] "<b>Milk</b>"`);
  await page.getByRole("button", { name: "Delete" }).first().click();
  await until(inRust, '[ ] "<b>Milk</b>"');

  const device = await bench.device("device", example.url, "web");
  await device.run("put", "todos", "z", '{"title":"From Rust","done":false}');
  await device.run("sync");
  await until(titles, ["<b>Milk</b>", "From Rust"]);
  await device.run("delete", "todos", "z");
  await device.run("sync");
  await until(titles, ["<b>Milk</b>"]);
});

scenario("writes made offline outlive a reload, and converge with a concurrent edit", async (scene) => {
  const { bench, example, page, inRust, titles, status, add } = scene;
  const device = await bench.device("device", example.url, "web");
  const edit = async (title) => {
    await device.run("put", "todos", "z", JSON.stringify({ title, done: false }));
    await device.run("sync");
  };
  await edit("Old");
  await until(titles, [FIRST, "Old"]);

  await page.route("**/api/**", (route) => route.abort());
  await add("Offline");
  await page.getByLabel("Old").click();
  await page.reload();
  await until(status, "Offline, 2 waiting");
  assert.deepEqual(await titles(), ["Offline", "Old"]);

  // Both edited "Old", and this edit is the later.
  await edit("New");
  await page.unrouteAll();
  await until(status, "Live, 0 waiting");
  await until(titles, [FIRST, "Offline", "New"]);
  await until(inRust, `[ ] "${FIRST}", [ ] "Offline", [ ] "New"`);
});

scenario("the inspector works where the application has mounted it", async ({ bench, example, add }) => {
  const inspector = await bench.page(`${example.url}/inspector#records`);
  await until(() => inspector.locator("#connection").textContent(), "live");
  await add("Seen in the inspector");
  await until(() => inspector.locator("#records-items").textContent(), /Seen in the inspector/);
});
