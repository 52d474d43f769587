import assert from "node:assert/strict";
import { test } from "node:test";
import { defineSchema, defineTable } from "convex/server";
import { v } from "convex/values";
import { chatApp } from "../local/apps.js";
import { mirror, mirrorTable, synclane } from "../src/index.js";
import { Backend, op, scope, statuses, times, until } from "./fixtures.js";

const message = (key: string, fields: object) =>
  op("put", "messages", key, { thread_id: "t", index: 0, body: "", ...fields });

test("threads and messages reach the application's own tables in the transaction of the push", async () => {
  const backend = new Backend(chatApp);
  await backend.text("setMember", { ...scope, userId: "ada", role: "viewer" });
  const read = () => backend.call("query", "chat:messages", { workspace: "w", thread: "t" }, "ada");

  await backend.step([
    op("put", "threads", "t", { title: "Plans", pinned: true }),
    message("a", { index: 2, body: "second", author: null }),
    message("b", { index: 1, body: "frist", author: "ada" }),
  ]);
  await backend.step([op("patch", "messages", "b", { body: "first" })]);
  assert.deepEqual(await backend.documents("threads"), [{ workspace: "w", key: "t", title: "Plans" }]);
  assert.deepEqual(await read(), [
    { key: "b", body: "first", author: "ada" },
    { key: "a", body: "second" },
  ]);

  await backend.step([op("delete", "threads", "t")]);
  assert.deepEqual([await backend.documents("threads"), await read()], [[], []]);
});

test("a write that does not fit the columns is rejected alone", async () => {
  const backend = new Backend(chatApp);
  const { results } = await backend.step([
    message("good", {}),
    message("bad", { index: "first" }),
    op("patch", "messages", "good", {}, { unset: ["body"] }),
    message("bad", { body: "\ud800" }),
  ]);
  assert.deepEqual(
    results.map((result) => result?.error),
    [
      undefined,
      'not a valid record of messages: the field "index" must be a storable float64',
      'not a valid record of messages: the field "body" is missing',
      'not a valid record of messages: the field "body" must be a storable string',
    ],
  );
  assert.equal((await backend.documents("chatMessages")).length, 1);
});

test("what has no room in the push is mirrored in scheduled steps", async () => {
  const backend = new Backend(chatApp);
  const { results } = await backend.step(times(520, (n) => message(n, {})));
  assert.deepEqual(statuses(results), ["applied"]);
  await until(async () => (await backend.documents("chatMessages")).length === 520);
});

test("a new hook is shown the records from before it", async () => {
  const backend = new Backend({ ...chatApp, modules: { synclane: synclane() } });
  await backend.push([op("put", "threads", "t", { title: "Old" })]);
  backend.deploy(chatApp.modules);
  await backend.runInternal("synclane:sweep");
  await until(async () => (await backend.documents("threads")).length === 1);
});

test("the cron goes on to compact once it has shown a new hook the records", async () => {
  const backend = new Backend({ ...chatApp, modules: { synclane: synclane() } });
  await backend.push([op("put", "threads", "t", { title: "Old" }), op("delete", "threads", "gone")]);
  backend.deploy({
    synclane: synclane({ hooks: { threads: { apply: () => Promise.resolve() } }, retention: { retentionMs: 0 } }),
  });
  await backend.runInternal("synclane:sweep");
  await until(async () => (await backend.pull()).horizon === 2);
});

test("values are held to the column's type and to what Convex can store", () => {
  const tag = v.union(v.literal("a"), v.object({ name: v.string(), on: v.optional(v.boolean()) }));
  const columns = {
    tags: v.optional(v.array(tag)),
    any: v.optional(v.any()),
    map: v.optional(v.record(v.string(), v.null())),
  };
  const schema = defineSchema({ items: mirrorTable(columns), plain: defineTable({ a: v.string() }) });
  const fits = (record: Record<string, unknown>) => mirror(schema, "items").validate?.(record) === undefined;
  const nested = (depth: number): unknown => (depth === 0 ? 0 : [nested(depth - 1)]);

  for (const good of [{}, { tags: ["a", { name: "" }] }, { any: nested(15) }, { map: { a: null } }])
    assert.ok(fits(good));
  const tags = [["b"], [{}], [{ name: "", extra: 1 }], "a"].map((tags) => ({ tags }));
  const values = [nested(16), { $a: 1 }, { é: 1 }, Array(8193).fill(0), Array(30).fill(Array(8000).fill(0))];
  for (const bad of [...tags, ...values.map((any: unknown) => ({ any })), { map: { a: 1 } }]) assert.ok(!fits(bad));
  assert.throws(() => mirror(schema, "plain"), /mirrorTable/);
});
