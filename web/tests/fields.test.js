// Fields that merge, search, local tables, manual order and the decoding of rows.

import assert from "node:assert/strict";
import { securedGateway } from "./support/gateway.js";
import { importPackage } from "./support/project.js";
import { scenario, until } from "./support/world.js";

async function open(world, name, options) {
  const { openReplica, table } = await importPackage();
  const schema = { issues: table(options), pins: table({ local: true }) };
  const replica = await openReplica({ name, workspace: "acme", schema });
  world.bench.defer(() => replica.close());
  return replica;
}

scenario("two replicas keep each other's edits of every kind of field", async (world) => {
  const gateway = await securedGateway(world);
  const highest = async ({ mine, theirs }) => {
    if (mine < 0) throw new Error("a score is never negative");
    return Math.max(mine, theirs);
  };
  const merge = { votes: "counter", labels: "set", body: "text", settings: "object", best: highest };
  const [a, b] = [await open(world, "a", { merge }), await open(world, "b", { merge })];
  const remote = { url: gateway.url, token: () => gateway.tokens.ada };
  const [ours, theirs] = [a, b].map((replica) => replica.collection("issues"));
  await ours.put("i", { votes: 0, labels: [], body: "the quick fox", settings: {}, best: 1 });
  for (const replica of [a, b]) await replica.sync(remote);

  await ours.patch("i", { votes: 1, labels: ["a"], body: "the slow fox", settings: { a: 1 }, best: 7 });
  await theirs.patch("i", { votes: 1, labels: ["b"], body: "the quick dog", settings: { b: 1 }, best: 5 });
  await theirs.patch("i", { best: 6 });
  await assert.rejects(theirs.patch("i", { votes: "2" }), /must be a number/);
  await a.sync(remote);
  await b.connect(remote);
  await until(async () => [(await theirs.get("i")).best, (await b.status()).summary.state], [7, "synced"]);
  await a.sync(remote);
  const both = { votes: 2, labels: ["a", "b"], body: "the slow dog", settings: { a: 1, b: 1 }, best: 7 };
  assert.deepEqual([await ours.get("i"), await theirs.get("i")], [both, both]);

  await ours.patch("i", { best: -1 });
  await (await theirs.patch("i", { best: 8 })).settled();
  await a.sync(remote);
  await until(async () => (await a.outbox.list())[0].reason, /never negative/);
  assert.deepEqual((await a.status()).summary, { state: "needs_attention", text: "1 change not synced" });
});

scenario("a search follows the records, and takes any text", async (world) => {
  const issues = (await open(world, "a", { search: ["title"] })).collection("issues");
  const live = issues.watchSearch('"CAFE');
  world.bench.defer(live.subscribe(() => {}));
  await issues.put("i", { title: "Cafétéria" });
  await until(() => live.getSnapshot().data?.[0]?.key, "i");
  assert.deepEqual(await issues.search("caf \ud83d"), [{ key: "i", value: { title: "Cafétéria" } }]);
  assert.deepEqual(await issues.search("tea OR ("), []);
});

scenario("a query joins a local table, in manual order, with Booleans and JSON", async (world) => {
  const replica = await open(world, "a", {});
  const first = await replica.keyBetween();
  const last = await replica.keyBetween(first);
  for (const [key, order] of [
    ["x", last],
    ["y", first],
    ["z", await replica.keyBetween(first, last)],
  ]) {
    await replica.transaction(async (tx) => {
      await tx.put(replica.collection("issues"), key, { done: key === "x", tags: [key] });
      await tx.put(replica.collection("pins"), key, { order });
    });
  }
  assert.equal((await replica.status()).pending, 3);

  const sql = `SELECT i.payload ->> 'done' AS done, i.payload -> 'tags' AS tags
               FROM issues i JOIN pins USING (key) ORDER BY pins.payload ->> 'order'`;
  const rows = await replica.query(sql, [], { booleans: ["done"], json: ["tags"], tuples: true }).fetch();
  assert.deepEqual(rows, [
    [false, ["y"]],
    [false, ["z"]],
    [true, ["x"]],
  ]);
  await assert.rejects(replica.query(sql, [], { json: ["labels"] }).fetch(), /no column "labels"/);
  await assert.rejects(replica.keyBetween(last, first), /does not come before/);
});
