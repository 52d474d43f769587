// What the merge vectors cannot say about deltas: schemas, malformed requests and sizes.

import assert from "node:assert/strict";
import { test } from "node:test";
import { type SyncSchema, synclane } from "../src/index.js";
import { Backend, op, outcome, times } from "./fixtures.js";

const schema: SyncSchema = {
  tables: {
    lists: { realm: "own", grants: [{ user: "owner", role_field: "role" }], merge: { n: "counter" }, search: ["t"] },
    drafts: { local: true },
  },
};

function patch(table: string, deltas: unknown, more: object = {}): object {
  return op("patch", table, "k", undefined, { deltas, ...more });
}

async function errors(backend: Backend, ops: object[], more: object = {}): Promise<(string | undefined)[]> {
  return (await backend.step(ops, more)).results.map((result) => (result ?? assert.fail()).error);
}

for (const isDeclared of [true, false]) {
  test(`local tables and granting fields are guarded by ${isDeclared ? "the functions'" : "a server's"} schema`, async () => {
    const ops = [
      op("put", "lists", "k", { owner: "ada", role: "owner" }),
      patch("lists", { n: { add: 1 } }),
      patch("lists", { role: { insert: ["owner"] } }),
      op("put", "drafts", "k", {}),
    ];
    assert.deepEqual(await errors(Backend.with(isDeclared ? { schema } : {}), ops, { schema }), [
      undefined,
      undefined,
      'the field "role" holds a reference, a user or a role, and takes no delta',
      "the table drafts is local to each device",
    ]);
  });
}

test("a schema may not merge a reference, or sync through a local table", () => {
  const declare = (tables: SyncSchema["tables"]) => () => synclane({ schema: { tables } });
  assert.throws(declare({ a: { references: { p: "a" }, merge: { p: "counter" } } }), /`merge`/);
  assert.throws(declare({ a: { local: true, write: "owner" } }), /`local`/);
  assert.throws(declare({ a: { local: true }, b: { references: { p: "a" } } }), /local table a/);
});

test("deltas of the wrong shape fail the request", async () => {
  const backend = Backend.with({});
  for (const deltas of [[], { n: 1 }, { n: null }, { n: { insert: "a" } }, { n: { remove: {} } }]) {
    assert.equal(await outcome(backend.step([patch("notes", deltas)])), "invalid", JSON.stringify(deltas));
  }
});

test("the refusal that stops older functions from dropping deltas is ignored", async () => {
  const backend = Backend.with({});
  await backend.step([op("put", "notes", "k", {}), patch("notes", { n: { add: 2 } })], { refusals: { 1: "upgrade" } });
  assert.deepEqual((await backend.pull()).changes.at(-1)?.payload, { n: 2 });
});

test("deltas, and the record that they leave, are held to the limits", async () => {
  const [backend, text] = [Backend.with({}), "x".repeat(300_000)];
  const deep: unknown = JSON.parse("[".repeat(63) + "]".repeat(63));
  const found = await errors(backend, [
    op("put", "notes", "k", {}),
    patch("notes", { s: { insert: [`1${text}`] } }),
    patch("notes", { s: { insert: [`2${text}`] } }),
    patch("notes", Object.fromEntries(times(4, (n) => [n, { remove: [text] }]))),
    patch("notes", { s: { insert: [deep] } }),
    patch("notes", { "\ud800": { add: 1 } }),
  ]);
  assert.deepEqual(
    found.map((error) => error?.replace(/ (has|is) .*/, "")),
    [undefined, undefined, "the patched record", "the list of deltas", "the payload", "the field of a delta"],
  );
});

test("a record forgets the oldest edits of its sets, and then the last to arrive holds", async () => {
  const backend = Backend.with({});
  const at = (hlc: string) => ({ stamp: { deviceId: hlc, opId: hlc, hlc, clock: 2 }, baseVersion: 1 });
  await backend.step([
    op("put", "notes", "k", {}),
    patch("notes", { s: { remove: times(1000, (n) => n) } }, at("h2")),
    patch("notes", { s: { insert: ["0", "999"] } }, at("h1")),
  ]);
  assert.deepEqual((await backend.pull()).changes.at(-1)?.payload, { s: ["0"] });
});
