// Private and shared records, between two users of a gateway that authenticates.

import assert from "node:assert/strict";
import { join } from "node:path";
import * as vite from "vite";
import { securedGateway } from "./support/gateway.js";
import { importPackage, project } from "./support/project.js";
import { scenario, until } from "./support/world.js";

const SCHEMA = `
[tables.lists]
realm = "own"
grants = [{ user = "owner", role = "owner" }, { members_if = "public", role = "viewer" }]
on_demand = true

[tables.todos]
references = { list = "lists" }
realm = { parent = "list" }
`;

/** A gateway on which Ada has a list with one todo, and a way to open users' replicas under Node.js. */
async function withList(world) {
  const gateway = await securedGateway(world, ["--schema", world.bench.file("schema.toml", SCHEMA)]);
  const { openReplica, table } = await importPackage();
  const grants = [
    { user: "owner", role: "owner" },
    { membersIf: "public", role: "viewer" },
  ];
  const schema = {
    lists: table({ realm: "own", grants, onDemand: true }),
    todos: table({ references: { list: "lists" }, realm: { parent: "list" } }),
  };
  const connect = async (user) => {
    const replica = await openReplica({ name: user, workspace: "acme", user, schema });
    world.bench.defer(() => replica.close());
    await replica.connect({ url: gateway.url, token: async () => gateway.tokens[user] });
    return replica;
  };
  const ada = await connect("ada");
  await ada.collection("lists").put("trip", { owner: "ada" });
  assert((await (await ada.collection("todos").put("pack", { list: "trip" })).settled()).confirmed);
  const publish = async (isPublic) => (await ada.collection("lists").patch("trip", { public: isPublic })).settled();
  return { gateway, ada, connect, publish };
}

scenario("a user gains a realm, subscribes to it, is refused a write, and loses it", async (world) => {
  const { connect, publish } = await withList(world);
  const bob = await connect("bob");
  const todos = bob.collection("todos");
  const roles = [];
  bob.onEvent((event) => event.type === "access_changed" && roles.push([event.key, event.role]));
  await until(async () => (await bob.status()).connection, "live");
  assert.deepEqual(await bob.collection("lists").list(), []);

  await publish(true);
  await until(() => roles, [["trip", "viewer"]]);
  assert.deepEqual(await todos.list(), []);
  await bob.subscribe("lists", "trip");
  await bob.subscriptionLoaded("lists", "trip");
  assert.deepEqual(await bob.subscriptions(), [{ table: "lists", key: "trip", loaded: true }]);
  assert.deepEqual(await todos.permissions("pack"), {
    realm: { table: "lists", key: "trip" },
    role: "viewer",
    canEdit: false,
    canDelete: false,
    canShare: false,
  });
  assert.equal(await todos.canPut("mine", { list: "trip" }), false);
  await assert.rejects(todos.delete("pack"), { kind: "forbidden" });
  await assert.rejects(bob.subscribe("todos", "pack"), { kind: "invalid" });

  await bob.unsubscribe("lists", "trip", { lingerMs: 3_600_000 });
  assert.equal((await todos.list()).length, 1);
  await publish(false);
  await until(() => roles.at(-1), ["trip", null]);
  assert.deepEqual(await todos.list(), []);
});

scenario("a React component subscribes while it is shown, and its records linger", async (world) => {
  const outDir = (world.site.folder = join(world.bench.dir, "site"));
  const rollupOptions = { input: join(project, "shared.html") };
  await vite.build({ root: project, logLevel: "error", build: { outDir, rollupOptions } });
  const { gateway, ada, publish } = await withList(world);
  await publish(true);
  const page = await world.page({
    url: `${world.site.url}/shared.html?gateway=${gateway.url}&token=${gateway.tokens.bob}`,
  });
  const [counts, list] = ["button", "#list"].map((selector) => () => page.textContent(selector));
  await until(counts, "1 lists, 0 todos");

  await page.click("button");
  await until(list, "pack, read-only");
  await ada.collection("todos").put("tickets", { list: "trip" });
  await until(list, "pack,tickets, read-only");

  await page.click("button");
  gateway.cut();
  await page.click("button");
  await until(list, "pack,tickets, read-only");

  gateway.restore();
  await ada.collection("lists").patch("trip", { owner: "bob" });
  await until(list, "pack,tickets, editable");
});
