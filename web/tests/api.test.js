// The whole API, under Node.js and in memory, as an application's own unit tests would use it.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import * as v from "valibot";
import { z } from "zod";
import { startGateway } from "./support/gateway.js";
import { importPackage, project } from "./support/project.js";
import { Bench, TIMEOUT, until } from "./support/world.js";

const { openReplica, deleteReplica, table, SynclaneError } = await importPackage();

function check(name, body) {
  test(name, TIMEOUT, () =>
    Bench.use(undefined, (bench) => {
      const open = async (options) => {
        const replica = await openReplica({ name: "test", workspace: "acme", ...options });
        bench.defer(() => replica.close());
        return [replica, replica.collection("notes")];
      };
      return body(open, (...access) => startGateway(bench, undefined, ["--no-auth", ...access]), bench);
    }),
  );
}

/** Takes a promise and not a function, so a call that throws where it should reject fails the test. */
function refused(promise, kind, message = /./) {
  return assert.rejects(promise, (error) => {
    assert(error instanceof SynclaneError && error instanceof Error, error);
    assert.equal(error.kind, kind, error.message);
    assert.match(error.message, message);
    return true;
  });
}

/** All results of a live query so far. */
function resultsOf(live) {
  const results = [];
  live.subscribe((result) => results.push(result));
  return results;
}

check("records are put, changed, listed and deleted, in the order of the calls", async (open) => {
  const [replica, notes] = await open();
  const note = { title: "Milk", done: false, tag: "x" };
  notes.put("b", note);
  note.title = "changed after the call";
  notes.update("b", (note) => (note.done = true));
  notes.patch("b", { count: 1, title: undefined }, { unset: ["tag"] });
  assert.deepEqual(await notes.get("b"), { title: "Milk", done: true, count: 1 });

  await notes.putMany(new Map(Object.entries({ a: { n: 1 }, c: { n: 3 }, d: { n: 4 } })));
  await notes.delete("b");
  assert.equal(await notes.get("b"), undefined);
  assert.deepEqual(await notes.list({ after: "a", limit: 1 }), [{ key: "c", value: { n: 3 } }]);
  assert.deepEqual(await replica.tables(), ["notes"]);
  assert((await replica.sortKey()) < (await replica.sortKey()));

  await replica.setSetting("theme", "dark");
  assert.deepEqual([await replica.setting("theme"), await replica.setting("other")], ["dark", undefined]);
  assert.equal((await replica.status()).storage, "memory");
});

check("SQL gives values, objects and records", async (open) => {
  const [replica, notes] = await open();
  await notes.putMany([
    ["a", { done: true }],
    ["b", { done: false }],
  ]);
  const rows = (select, params) =>
    replica.query(`SELECT ${select} FROM notes WHERE payload ->> 'done' = ?`, params).fetch();
  assert.deepEqual(await rows("key", [true]), ["a"]);
  assert.deepEqual(await rows("payload", [false]), [{ done: false }]);
  assert.deepEqual(await rows("key, payload, NULL AS n", [true]), [{ key: "a", payload: { done: true }, n: null }]);
});

check("a transaction reads its writes, commits all or nothing, and runs again if it read stale data", async (open) => {
  const [replica, notes] = await open({ schema: { lists: table(), notes: table({ references: { list: "lists" } }) } });
  const lists = replica.collection("lists");
  const write = await replica.transaction(async (tx) => {
    tx.put(lists, "l1", {});
    tx.put(notes, "n1", { list: "l1", n: 0 });
    tx.update(notes, "n1", (note) => note.n++);
    assert.deepEqual(await tx.list(notes), [{ key: "n1", value: { list: "l1", n: 1 } }]);
    assert.equal(await notes.get("n1"), undefined);
  });
  const groups = await Promise.all(write.entries.map(async (id) => (await replica.outbox.get(id)).groupId));
  assert(groups.length > 1 && groups.every((group) => group && group === groups[0]));

  const ownError = new Error("changed my mind");
  const aborted = replica.transaction(async (tx) => {
    await tx.delete(lists, "l1");
    assert.equal(await tx.get(notes, "n1"), undefined);
    throw ownError;
  });
  await assert.rejects(aborted, (error) => error === ownError);
  await refused(
    replica.transaction((tx) => [tx.delete(lists, "l1"), tx.put(notes, "n2", 5)]),
    "invalid",
  );
  await refused(
    replica.batch((tx) => [tx.delete(lists, "l1"), tx.patch(notes, "absent", {})]),
    "not_found",
  );

  const seen = [];
  await replica.transaction(async (tx) => {
    const { n } = await tx.get(notes, "n1");
    if (seen.push(n) === 1) await notes.patch("n1", { n: 10 });
    await tx.patch(notes, "n1", { n: n + 1 });
  });
  assert.deepEqual([seen, (await notes.get("n1")).n], [[1, 10], 11]);
});

check("a transaction that cannot work rejects, and does not hang", async (open) => {
  const [[replica, notes], [, foreign]] = [await open(), await open()];
  let leaked;
  await replica.transaction((tx) => (leaked = tx) && undefined);
  await refused(leaked.put(notes, "n1", {}), "invalid", /has ended/);
  await refused(
    replica.transaction((tx) => tx.put(foreign, "n1", {})),
    "invalid",
    /collection of the replica/,
  );
  await refused(replica.transaction(), "invalid");
  const spoilsItsOwnRead = async (tx) => notes.put("n1", { n: ((await tx.get(notes, "n1"))?.n ?? 0) + 1 });
  await refused(replica.transaction(spoilsItsOwnRead), "stale", /write through tx/);
  await refused(
    replica.transaction((tx) => Array.from({ length: 1001 }, (_, n) => tx.put(notes, `k${n}`, {}))),
    "oversized",
  );
});

check("a live query tells loading from an unfinished first sync, and that from empty", async (open, gateway) => {
  const [[replica, notes], server] = [await open(), await gateway()];
  await server.put("notes", "n1", {});
  const [all, absent] = [resultsOf(notes.watchAll()), resultsOf(notes.watch("absent"))];
  await until(() => all.at(-1), { state: "partial", data: [] });
  assert.deepEqual(all[0], { state: "loading" });

  await replica.connect({ url: server.url });
  await until(() => absent.at(-1), { state: "ready", data: undefined });
  await until(() => all.at(-1).state, "ready");
  assert.deepEqual(all.find(({ state }) => state === "ready").data, [{ key: "n1", value: {} }]);
});

check("rows that did not change keep their identity", async (open) => {
  const [replica, notes] = await open();
  await notes.putMany([
    ["b", { n: 1 }],
    ["c", { n: 2 }],
  ]);
  const lives = [notes.watchAll(), replica.query("SELECT key, payload FROM notes ORDER BY key").watch()].map(resultsOf);
  const outbox = resultsOf(replica.outbox.watch());
  for (const results of [...lives, outbox]) await until(() => results.at(-1).data?.length, 2);
  const before = [...lives, outbox].map((results) => results.at(-1).data);

  await replica.batch((tx) => [tx.put(notes, "a", { n: 0 }), tx.patch(notes, "c", { n: 3 })]);
  for (const [at, results] of lives.entries()) {
    await until(() => results.at(-1).data.length, 3);
    assert.equal(results.at(-1).data[1], before[at][0]);
    assert.notDeepEqual(results.at(-1).data[2], before[at][1]);
  }
  await until(() => outbox.at(-1).data.length > 2, true);
  assert.equal(outbox.at(-1).data[0], before[2][0]);
});

check("a live query can be iterated, stops when nobody listens, and reports its errors", async (open) => {
  const [replica, notes] = await open();
  const live = notes.watch("n1");
  const seen = [];
  for await (const note of live) {
    if (seen.push(note?.n) === 3) break;
    await notes.put("n1", { n: seen.length });
  }
  assert.deepEqual(seen, [undefined, 1, 2]);
  await until(live.getSnapshot, { state: "loading" });

  for (const wrong of [replica.query("SELEC 1").watch(), replica.query("SELECT ?", [NaN]).watch(), notes.watch(7)]) {
    const results = resultsOf(wrong);
    await until(() => results.at(-1).error?.kind, "invalid");
  }
  const iterating = (async () => {
    for await (const note of live) if (note) await replica.close();
  })();
  await refused(iterating, "closed");
});

check("integers past 2^53 are not rounded, by an edit of another field or by a put", async (open, gateway) => {
  const [[replica, notes], server] = [await open(), await gateway()];
  const exact = '"id":9007199254740993,"price":0.12345678901234567890';
  await server.put("notes", "n1", `{${exact},"meta":{${exact},"n":1},"text":"9007199254740993 \\" 9007199254740993"}`);
  await replica.sync({ url: server.url });

  const note = await notes.get("n1");
  assert.deepEqual(
    [note.id, note.meta.id, note.text],
    [2n ** 53n + 1n, 2n ** 53n + 1n, '9007199254740993 " 9007199254740993'],
  );
  await notes.update("n1", (note) => note.meta.n++);
  await notes.patch("n1", { done: true });
  await notes.put("copy", { id: note.id, negative: -(2n ** 70n), float: 2 ** 60 });
  await replica.sync({ url: server.url });

  await server.native("sync");
  const stored = await server.native("get", "notes", "n1");
  for (const field of exact.split(",")) assert.equal(stored.split(field).length, 3, stored);
  assert.match(await server.native("get", "notes", "copy"), /"id":9007199254740993,"negative":-1180591620717411303424/);
  assert.equal((await notes.get("copy")).float, 2 ** 60);
  const ids = replica.query("SELECT payload ->> 'id' FROM notes WHERE payload ->> 'id' = ?", [note.id]);
  assert.deepEqual(await ids.fetch(), [note.id, note.id]);
});

check("Zod and Valibot check each record as a write would leave it", async (open) => {
  for (const validator of [
    z.object({ title: z.string().min(1), done: z.boolean().default(false) }),
    v.object({ title: v.pipe(v.string(), v.minLength(1)), done: v.optional(v.boolean(), false) }),
  ]) {
    const [replica, notes] = await open({ schema: { notes: table(validator) } });
    await notes.put("n1", { title: "Milk" });
    await refused(notes.put("n1", { title: "" }), "invalid", /notes\/n1 is not valid: title: /);
    await refused(notes.patch("n1", {}, { unset: ["title"] }), "invalid", /title/);
    await refused(
      notes.update("n1", (note) => (note.done = 1)),
      "invalid",
      /done/,
    );
    await refused(
      replica.transaction((tx) => tx.patch(notes, "n1", { title: 1 })),
      "invalid",
      /title/,
    );
    assert.deepEqual(await notes.get("n1"), { title: "Milk", done: false });
    await refused(replica.collection("other").put("n1", {}), "invalid", /other/);
  }
  const [, notes] = await open({ schema: { notes: table(z.object({}).refine(async () => true)) } });
  await refused(notes.put("n1", {}), "invalid", /asynchronous/);
});

check("a conflict waits for a decision, and events tell of it", async (open, gateway) => {
  const [[replica, notes], server] = [await open(), await gateway()];
  const [events, conflicts] = [[], resultsOf(replica.watchConflicts())];
  replica.onEvent((event) => events.push(event.type));
  await server.put("notes", "n1", { title: "base" });
  await replica.sync({ url: server.url });
  await server.put("notes", "n1", { title: "theirs" });
  const write = await notes.with({ policy: "manual" }).patch("n1", { title: "mine" });
  await replica.sync({ url: server.url });

  assert.equal((await write.settled()).confirmed, false);
  const field = { name: "title", base: "base", mine: "mine", theirs: "theirs", contested: true };
  assert.deepEqual((await replica.conflicts())[0].fields, [field]);
  await until(() => [conflicts.at(-1).data?.length, events.includes("conflict")], [1, true]);

  await refused(replica.resolve("notes", "n1", "both"), "invalid");
  await replica.resolve("notes", "n1", { merged: { title: "both" } });
  await replica.sync({ url: server.url });
  assert.deepEqual(await server.records("notes"), { n1: { title: "both" } });
  assert((await replica.runs()).some((run) => run.pushed > 0));
});

check("a write that the server refuses stays in the outbox until it is decided on", async (open, gateway, bench) => {
  const [replica] = await open({ outboxLimit: 1 });
  const server = await gateway("--schema", bench.file("schema.toml", "[tables.notes]"));
  const unknown = replica.collection("unknown");
  const write = await unknown.put("u1", { kept: true });
  await refused(unknown.put("u2", {}), "outbox_full");
  const room = replica.outbox.waitForRoom();
  await replica.connect({ url: server.url });

  const [entry] = (await write.settled()).entries;
  assert.deepEqual([entry.state, entry.payload], ["failed", { kept: true }]);
  await replica.disconnect();
  await replica.outbox.retry(entry.id);
  await replica.sync({ url: server.url });
  assert.equal((await replica.outbox.list({ which: "needing_decision" })).length, 1);
  assert.equal(await replica.outbox.retryAll(), 1);
  await replica.outbox.discard(entry.id);
  await room;
  assert.deepEqual(await replica.outbox.list(), []);
});

check("records that a new server lacks are kept, and can be put back", async (open, gateway) => {
  const [replica, notes] = await open();
  const [first, second] = [await gateway("--backend", "memory:"), await gateway()];
  await notes.putMany([
    ["a", {}],
    ["b", {}],
  ]);
  await replica.sync({ url: first.url });
  await refused(replica.sync({ url: second.url }), "unknown_server");
  await replica.acceptNewServer("take_its_state");
  await replica.sync({ url: second.url });

  const missing = resultsOf(replica.missing.watch());
  await until(() => missing.at(-1).data?.map((record) => record.key), ["a", "b"]);
  await replica.missing.putBack("notes", "a");
  await replica.missing.forget("notes", "b");
  assert.deepEqual(
    [await replica.missing.list(), await replica.missing.putBackAll(), await replica.missing.forgetAll()],
    [[], 0, 0],
  );
  await replica.repair({ url: second.url });
  assert.deepEqual(await second.records("notes"), { a: {} });
});

check("a filter keeps a part of the workspace", async (open, gateway) => {
  const [[replica, notes], server] = [await open({ filter: { tables: ["tags"] } }), await gateway()];
  await server.put("notes", "n1", {});
  await replica.sync({ url: server.url });
  assert.deepEqual(await notes.list(), []);
  await replica.setFilter({});
  const results = resultsOf(notes.watchAll());
  await until(() => results.at(-1), { state: "partial", data: [] });
  await replica.sync({ url: server.url });
  await until(() => results.at(-1), { state: "ready", data: [{ key: "n1", value: {} }] });
});

check("bad input rejects with an error that names the cause, and changes nothing", async (open) => {
  const [replica, notes] = await open();
  await notes.put("n1", { n: 1 });
  const circular = {};
  circular.self = circular;
  const nested = (depth) => Array.from({ length: depth }).reduce((inner) => ({ inner }), {});

  for (const value of [null, undefined, 5, "text", [], new Date(), new Map(), circular, nested(100_000)]) {
    await refused(notes.put("bad", value), "invalid", /notes\/bad.*JSON/);
  }
  for (const value of [NaN, Infinity, () => {}, Symbol(), new Set(), new Uint8Array(1)]) {
    await refused(notes.put("bad", { field: value }), "invalid", /"field"/);
  }
  await refused(notes.put("bad", { text: "x".repeat(600_000) }), "oversized");
  await assert.rejects(notes.put("bad", nested(100)), /deep|nest/);
  for (const key of ["", "a\0b", 7, undefined, "\ud800"]) await refused(notes.put(key, {}), "invalid");
  await assert.rejects(notes.put("k".repeat(513), {}), /512/);
  await refused(replica.collection("no such").put("n1", {}), "invalid", /no such/);
  await refused(
    notes.putMany([
      ["good", {}],
      ["", {}],
    ]),
    "invalid",
  );
  await refused(notes.putMany({ key: {} }), "invalid", /pairs/);
  await refused(notes.with({ policy: "mine" }).put("bad", {}), "invalid", /mine/);
  await refused(notes.list({ limit: -1 }), "invalid");
  await refused(notes.patch("absent", {}), "not_found");
  await refused(
    notes.update("absent", () => {}),
    "not_found",
  );
  await refused(notes.update("n1", { n: 2 }), "invalid", /use patch/);
  await refused(
    notes.update("n1", (note) => ({ ...note, n: 2 })),
    "invalid",
    /in place/,
  );
  await refused(
    notes.update("n1", async (note) => note.n++),
    "invalid",
    /synchronous/,
  );

  for (const sql of ["SELEC 1", "DELETE FROM notes", "SELECT 1; SELECT 2", "SELECT ?", "SELECT absent FROM notes", 7]) {
    await refused(replica.query(sql).fetch(), "invalid");
  }
  for (const options of [undefined, {}, { url: "ftp://127.0.0.1" }, { url: "http://127.0.0.1", token: "text" }]) {
    await refused(replica.connect(options), "invalid", /option/);
  }
  await refused(replica.connect({ url: "http://127.0.0.1", tokn: 1 }), "invalid", /tokn/);
  await refused(replica.outbox.retry(999), "not_found");
  await refused(replica.setSetting("synclane.instance", ""), "invalid");
  await refused(replica.call({ method: "POST", path: "../out" }), "invalid");

  assert.deepEqual(await notes.list(), [{ key: "n1", value: { n: 1 } }]);
  assert.equal((await replica.status()).pending, 1);
});

check("bad options reject the opening", async (open) => {
  await refused(openReplica(), "invalid", /name/);
  for (const [options, cause] of [
    [{ name: "" }, /name/],
    [{ workspace: undefined }, /workspace/],
    [{ workspace: "" }, /workspace/],
    [{ storage: "disk" }, /storage/],
    [{ debounce: 5 }, /debounce/],
    [{ schema: { notes: z.object({}) } }, /table\(\)/],
    [{ schema: { notes: table({ references: { list: "absent" } }) } }, /absent/],
  ]) {
    await refused(open(options), "invalid", cause);
  }
  await refused(open({ storage: "opfs" }), "no_storage");
});

check("closing stores the writes that were made, and rejects all else", async (open) => {
  const [[replica, notes], [other]] = [await open(), await open({ name: "other" })];
  const waiting = refused((await notes.put("n1", {})).settled(), "closed");
  const last = notes.put("n2", {});
  await replica.close();
  assert.equal((await last).entries.length, 1);
  await waiting;
  for (const call of [notes.get("n1"), notes.put("n3", {}), replica.status(), replica.transaction(() => {})].map(
    (call) => refused(call, "closed"),
  )) {
    await call;
  }
  assert.equal(resultsOf(notes.watchAll()).at(-1).error.kind, "closed");

  await deleteReplica("other");
  assert.match((await other.closed).message, /deleted/);
});

function runInProject(code) {
  const args = ["--input-type=module", "--eval", code];
  return execFileSync(process.execPath, args, { cwd: project, encoding: "utf8", ...TIMEOUT }).trim();
}

test("importing the package and rendering on a server starts nothing", () => {
  // Some frameworks give server code the browser's entry point, so both are imported.
  const output = runInProject(`
    import { createElement } from "react";
    import { renderToString } from "react-dom/server";
    const touched = [];
    for (const name of ["WebAssembly", "Worker", "BroadcastChannel", "fetch", "setInterval", "navigator", "document"]) {
      const value = globalThis[name];
      Object.defineProperty(globalThis, name, { get: () => (touched.push(name), value) });
    }
    await import("synclane");
    await import("./node_modules/synclane/dist/index.js");
    const { ReplicaProvider } = await import("synclane/react");
    const options = { name: "notes", workspace: "acme" };
    console.log(renderToString(createElement(ReplicaProvider, { options, fallback: "Opening" }, "Notes")), touched);
  `);
  assert.equal(output, "Opening []");
});

test("a panic rejects the calls that wait, and closes every replica of the process", () => {
  const output = runInProject(`
    import { openReplica } from "synclane";
    const [replica, other] = await Promise.all(["a", "b"].map((name) => openReplica({ name, workspace: "acme" })));
    const notes = replica.collection("notes");
    const waiting = (await notes.put("n1", {})).settled();
    // The module panics if it cannot get random numbers, and its trap is also an uncaught error.
    process.on("uncaughtException", () => {});
    crypto.getRandomValues = () => { throw new Error("no randomness"); };
    const failures = await Promise.allSettled([waiting, notes.putMany(Array.from({ length: 500 }, (_, n) => ["k" + n, {}]))]);
    console.log(...failures.map(({ reason }) => reason.kind), (await other.closed).kind);
    process.exit();
  `);
  assert.equal(output, "panic panic panic");
});

test("a process ends by itself once its replicas are closed", () => {
  const output = runInProject(`
    import { openReplica } from "synclane";
    const replica = await openReplica({ name: "notes", workspace: "acme" });
    replica.watchStatus().subscribe(() => {});
    await replica.collection("notes").put("n1", {});
    await replica.close();
    console.log("closed");
  `);
  assert.equal(output, "closed");
});
