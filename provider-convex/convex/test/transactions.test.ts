// Work at and past the size of one Convex transaction.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Backend, chatSchema, op, scope, stamp, statuses, type Step, times, until } from "./fixtures.js";

const text = "x".repeat(500_000);

/** Writes `count` messages of half a megabyte to the thread `t`. */
async function fill(backend: Backend, count: number, more: object = {}): Promise<void> {
  const ops = times(count, (n) => op("put", "messages", n, { thread_id: "t", text }, more));
  while (ops.length > 0) await backend.push(ops.splice(0, 8));
}

test("a group of the most operations is created and deleted in one transaction each", async () => {
  const backend = Backend.with({ schema: chatSchema });
  const puts = times(1000, (n) => op("put", "messages", n, { thread_id: n }, { groupId: "a" }));
  assert.deepEqual(statuses((await backend.step(puts)).results), ["applied"]);
  const { results, busy } = await backend.step(times(1000, (n) => op("delete", "messages", n, {}, { groupId: "b" })));
  assert.deepEqual([statuses(results), busy], [["applied"], false]);
});

test("small operations on large records take several transactions, in order", async () => {
  const backend = Backend.with({});
  await fill(backend, 24);
  const calls = await backend.push(times(24, (n) => op("patch", "messages", n, { read: true })));
  assert.ok(calls.length > 1);
  assert.deepEqual(
    calls.flat().map((result) => result.serverVersion),
    times(24, (n) => 25 + Number(n)),
  );

  // Each answer of an operation that loses carries the record.
  const losers = await backend.push(times(24, () => op("put", "messages", "0", {})));
  assert.ok(losers.length > 1);
  assert.ok(losers.flat().every((result) => result.status === "superseded" && result.current));

  // A filter that matches nothing still has to read all of it.
  const page = await backend.pull({ tables: ["other"] });
  assert.deepEqual([page.changes, page.hasMore, page.nextCursor > 0], [[], true, true]);

  const step = await backend.json<{ done: boolean; removedChanges: number }>("compact", { ...scope, retentionMs: 0 });
  assert.deepEqual([step.done, step.removedChanges > 0], [false, true]);
});

test("a group that no transaction holds is rejected, unless it applied while it was small", async () => {
  const backend = Backend.with({});
  const early = times(32, (n) => op("put", "messages", n, {}, { groupId: "early" }));
  await backend.push(early);
  await fill(backend, 32, { onConflict: "client_wins" });

  const deletes = times(32, (n) => op("delete", "messages", n, {}, { groupId: "late", onConflict: "client_wins" }));
  const [group = [], after = []] = await backend.push([...deletes, op("put", "notes", "n", {})]);
  assert.deepEqual([statuses(group), group[0]?.errorCode, statuses(after)], [["rejected"], "OVERSIZED", ["applied"]]);
  assert.match(group[0]?.error ?? "", /one Convex transaction; the limit is/);
  assert.deepEqual(statuses((await backend.push(early)).flat()), ["duplicate"]);
  assert.equal(await backend.head(), 65);
});

test("a record that no document holds is rejected alone", async () => {
  const backend = Backend.with({});
  const name = (letter: string) => letter.repeat(400_000);
  await backend.push([op("put", "t", "k", { [name("a")]: 1 })]);
  const swap = op("put", "t", "k", { [name("b")]: 1 }, { onConflict: "client_wins" });
  const { results } = await backend.step([swap, op("put", "t", "other", {})]);
  assert.deepEqual(
    results.map((result) => result?.errorCode ?? result?.status),
    ["OVERSIZED", "applied"],
  );
});

test("a large cascade goes on in scheduled steps, and pushes wait for it", async () => {
  const backend = Backend.with({ schema: chatSchema });
  await backend.push(times(1000, (n) => op("put", "reactions", n, { message_id: "m" })));
  await backend.push([
    op("put", "reactions", "last", { message_id: "m" }),
    op("put", "messages", "m", { thread_id: "t" }),
  ]);

  const first = await backend.step([op("delete", "threads", "t"), op("put", "threads", "next", {})]);
  assert.deepEqual([statuses(first.results), first.busy], [["applied", undefined], true]);
  await until(async () => (await backend.head()) === 1002 + 1003);
  const { changes } = await backend.pull({ latestOnly: true });
  assert.deepEqual([changes.length, changes.every((change) => change.op === "delete")], [1003, true]);
  assert.deepEqual(await backend.documents("synclaneCascades"), []);
});

test("a push judges nothing during a cascade, and the cron takes up one that a restore cut off", async () => {
  const backend = Backend.with({ schema: chatSchema });
  await fill(backend, 24);
  assert.equal((await backend.step([op("delete", "threads", "t")])).busy, true);
  const backup = await backend.backup();
  const restored = Backend.with({ schema: chatSchema });
  await restored.restore(backup);
  await restored.runInternal("synclane:sweep");
  await until(async () => (await restored.head()) === 49);

  await restored.restore(backup);
  const waiting = await restored.step([op("patch", "messages", "9", { read: true })]);
  assert.deepEqual([waiting.results, waiting.busy], [[null], true]);
});

test("the later steps of a project's cascade delete nothing outside the project", async () => {
  const backend = Backend.with({ schema: chatSchema });
  await fill(backend, 24, { projectId: "p" });
  await backend.push([op("put", "messages", "theirs", { thread_id: "t" }, { projectId: "q" })]);

  await backend.step([op("delete", "threads", "t")], { scope: { ...scope, projectId: "p" } });
  await until(async () => (await backend.documents("synclaneCascades")).length === 0);
  const { changes } = await backend.pull({ latestOnly: true });
  assert.deepEqual([changes.length, changes.filter(({ op }) => op === "put").map(({ pk }) => pk)], [26, ["theirs"]]);
});

test("the later steps of a cascade also list the writes that the deleter had not seen", async () => {
  const backend = Backend.with({ schema: chatSchema });
  await fill(backend, 24);
  await backend.push([op("put", "reactions", "r", { message_id: "9" })]);

  const remove = op("delete", "threads", "t", undefined, { stamp: stamp("d2", 1), seenVersion: 8 });
  assert.equal((await backend.step([remove])).busy, true);
  await until(async () => (await backend.head()) === 51);
  const listed = (await backend.pull({ cursor: 25 })).changes.filter(({ replaced }) => replaced);
  assert.deepEqual(listed.map(({ pk }) => pk).sort(), [...times(24, String).slice(8), "r"].sort());
  assert.deepEqual(listed.at(-1)?.replaced?.[0]?.fields, ["message_id"]);
});

test("a lost move stops a delete whose cascade would reach the record only in a later step", async () => {
  const backend = Backend.with({ schema: chatSchema });
  await fill(backend, 24);
  await backend.push([op("put", "reactions", "r", { message_id: "9" }, { stamp: stamp("d2", 5) })]);

  const move = op("put", "reactions", "r", { message_id: "elsewhere" }, { groupId: "g" });
  const { results, busy } = await backend.step([move, op("delete", "threads", "t", undefined, { groupId: "g" })]);
  assert.deepEqual([statuses(results), results[1]?.errorCode, busy], [["rejected"], "CONFLICT", false]);
  assert.match(results[1]?.error ?? "", /reactions\/r/);
  assert.equal(await backend.head(), 25);
});

test("records whose lost field names are huge can still be deleted with their parent", async () => {
  const backend = Backend.with({ schema: chatSchema });
  // A name with an unpaired surrogate is listed as it was spelled, which doubles its backslashes.
  const fields = { thread_id: "t", ["\ud800" + "\\".repeat(260_000)]: 1 };
  const plain = times(14, (n) => op("put", "messages", n, { thread_id: "t", [text]: 1 }));
  for (const puts of [plain.slice(0, 7), plain.slice(7), [op("put", "messages", "odd", fields)]])
    await backend.push(puts);

  const remove = op("delete", "threads", "t", undefined, { stamp: stamp("d2", 1), seenVersion: 0 });
  assert.deepEqual(statuses((await backend.push([remove])).flat()), ["applied"]);
  const [last] = (await backend.pull({ cursor: 30 })).changes;
  assert.deepEqual(
    [last?.pk, last?.replaced?.map(({ deviceId, fields }) => [deviceId, fields])],
    ["odd", [["d1", undefined]]],
  );
});

test("one call writes little more than one batch, however often it patches a large record", async () => {
  const backend = Backend.with({});
  await fill(backend, 1);
  const { results } = await backend.step(times(100, (n) => op("patch", "messages", "0", { n })));
  assert.equal(results.filter((result) => result?.status === "applied").length, 9);
  assert.deepEqual(statuses(results), ["applied", undefined]);
});

test("a group's answer is bounded, and still tells each lost create that its record exists", async () => {
  const backend = Backend.with({});
  await fill(backend, 1, { stamp: stamp("d2", 5) });
  const answer = await backend.text("push", {
    scope,
    ops: times(30, () => op("put", "messages", "0", {}, { groupId: "g" })),
  });
  assert.ok(answer.length < 5 << 20);
  const { results } = JSON.parse(answer) as Step;
  assert.ok(results.every((result) => result?.status === "superseded" && result.current?.op === "put"));
});

test("the cron compacts every workspace, in scheduled steps", async () => {
  const backend = Backend.with({ retention: { retentionMs: 0, receiptRetentionMs: 0 } });
  await backend.push(times(300, (n) => op("put", "notes", n, {})));
  await backend.push(times(299, (n) => op("delete", "notes", n)));
  await backend.step([op("delete", "notes", "n")], { scope: { workspaceId: "other" } });

  await backend.runInternal("synclane:sweep");
  await until(async () => (await backend.documents("synclaneCommits")).length === 2);
  await until(async () => (await backend.documents("synclaneRecords")).length === 1);
  const page = await backend.pull();
  assert.deepEqual([page.changes.map((change) => change.pk), page.horizon], [["299"], 599]);
  assert.equal((await backend.documents("synclaneReceipts")).length, 2);
});
