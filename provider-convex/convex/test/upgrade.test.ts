// `format-1.json` holds the tables as the first release's functions wrote them, and the page that
// they served from them. It was taken during a cascade that had not finished. Never edit it.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import type { Backup } from "../local/deployment.js";
import { appWith, Backend, chatSchema, op, type Page, scope, stamp, type Step } from "./fixtures.js";

const fixture = JSON.parse(readFileSync(new URL("format-1.json", import.meta.url), "utf8")) as {
  tables: Record<string, Backup[0][1]>;
  page: string;
};

/** Restoring checks every document against today's table definitions, as a deploy does. */
async function upgraded(): Promise<Backend> {
  const backend = Backend.with({ schema: chatSchema });
  await backend.restore(Object.entries(fixture.tables));
  return backend;
}

/** The upgraded deployment, after it has finished the cascade. */
async function caughtUp(): Promise<Backend> {
  const backend = await upgraded();
  assert.equal((await backend.json<Step>("catchUp", { scope })).busy, false);
  return backend;
}

async function statusOf(backend: Backend, userId: string, operation: object): Promise<string | undefined> {
  return (await backend.step([operation], { userId })).results[0]?.status;
}

test("data in format 1 is served unchanged, and its checkpoints still hold", async () => {
  const backend = await upgraded();
  const withRole = fixture.page.replace(',"changes":', ',"role":"viewer","changes":');
  assert.equal(await backend.text("pull", { scope, cursor: 0 }, { user: "vera" }), withRole);
  const { nextCursor, checkpoint } = JSON.parse(fixture.page) as { nextCursor: number; checkpoint: string };
  assert.deepEqual((await backend.pull({ cursor: nextCursor, checkpoint })).changes, []);
});

test("a cascade from format 1 is finished, and old operations are still known", async () => {
  const backend = await caughtUp();
  const { changes } = await backend.pull({ cursor: 12 });
  assert.deepEqual(
    changes.map((change) => `${change.op} ${change.pk}`),
    ["delete a", "delete b", "delete c", "delete d"],
  );
  const repeat = op("put", "threads", "t", {}, { stamp: { ...stamp("ada-phone", 1), opId: "op1" } });
  assert.equal(await statusOf(backend, "ada", repeat), "duplicate");
});

test("a record from format 1 knows its latest author, whose device id another user cannot borrow", async () => {
  const backend = await caughtUp();
  const edit = () =>
    op(
      "patch",
      "messages",
      "edited",
      { body: "Bye" },
      { stamp: stamp("bob-laptop", 3), baseVersion: 4, onConflict: "manual" },
    );
  assert.equal(await statusOf(backend, "ada", edit()), "conflict");
  assert.equal(await statusOf(backend, "bob", edit()), "applied");
});

test("records from format 1 with the highest clock or a repeated name go with their parent", async () => {
  const backend = await caughtUp();
  const remove = (key: string) =>
    op("delete", "threads", key, undefined, { stamp: stamp("ada-phone", 2), seenVersion: 5 });
  await statusOf(backend, "ada", remove("other"));
  await statusOf(backend, "ada", remove("t"));
  const { changes } = await backend.pull({ cursor: 16 });
  assert.deepEqual(
    changes.map(({ pk, replaced }) => [pk, replaced]),
    [
      ["other", undefined],
      ["t", undefined],
      ["edited", [{ deviceId: "bob-laptop", opId: "op6", fields: ["body"] }]],
      ["highest", [{ deviceId: "bob-laptop", opId: "op8", fields: ["thread_id"] }]],
      ["twice", undefined],
    ],
  );
  assert.equal(changes[3]?.stamp.hlc, "~~000000000001");
});

test("realms can be turned on over data in format 1, even in the middle of a cascade", async () => {
  const backend = await upgraded();
  const { messages, reactions } = chatSchema.tables;
  const tables = {
    // The old threads have no field that names an owner, so one is patched in below.
    threads: { realm: "own" as const, grants: [{ user: "owner", role: "owner" as const }] },
    messages: { ...messages, realm: { parent: "thread_id" } },
    reactions: { ...reactions, realm: { parent: "message_id" } },
  };
  backend.deploy(appWith({ schema: { tables } }).modules);
  await backend.catchUp();
  const read = (more: object) =>
    backend.json<Page>("pull", { scope, cursor: 0, realms: {}, ...more }, { user: "vera" });
  assert.deepEqual((await read({})).changes, []);

  await backend.push([op("patch", "threads", "t", { owner: "vera" })]);
  const { changes } = await read({ latestOnly: true });
  assert.deepEqual(changes.map(({ pk }) => pk).sort(), ["edited", "highest", "t", "twice"]);
  const repeat = op("put", "threads", "t", {}, { stamp: { ...stamp("ada-phone", 1), opId: "op1" } });
  assert.equal(await statusOf(backend, "ada", repeat), "duplicate");
});

test("the device of a member whom the first release removed holds up no compaction", async (context) => {
  const { synclaneMembers = [], synclaneDevices = [] } = fixture.tables;
  context.mock.method(Date, "now", () => Math.max(...synclaneDevices.map(({ seen }) => seen as number)) + 60_000);
  const horizonWith = async (members: typeof synclaneMembers) => {
    const backend = Backend.with({ schema: chatSchema });
    await backend.restore(Object.entries({ ...fixture.tables, synclaneMembers: members }));
    return (await backend.json<{ horizon: number }>("compact", { ...scope, retentionMs: 0 })).horizon;
  };
  assert.equal(await horizonWith(synclaneMembers), 4);
  assert.equal(await horizonWith(synclaneMembers.filter(({ user }) => user !== "vera")), 6);
});
