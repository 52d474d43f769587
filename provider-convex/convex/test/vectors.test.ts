import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import type { SyncSchema } from "../src/index.js";
import { haveSameField, fieldsOf, splitContainer, jsonWithRawMembers } from "../src/model/json.js";
import { Backend, type Change, type Step } from "./fixtures.js";

interface Vectors {
  schema: SyncSchema;
  cases: {
    name: string;
    batches: { projectId?: string; userId?: string; ops: { payload?: string; deltas?: string }[]; results: object[] }[];
    log: { payload?: string; opId?: string; hlc?: string }[];
    state: Record<string, string | null>;
  }[];
}

const file = new URL("../../../sync-core/vectors/merge.json", import.meta.url);
const { schema, cases } = JSON.parse(readFileSync(file, "utf8")) as Vectors;
assert.ok(cases.length > 0);

const present = (value: object): unknown => JSON.parse(JSON.stringify(value));

/** `payload` in the expected spelling, if it has that value. */
function spelledAs(payload: string | undefined, expected: string | null | undefined): string | undefined {
  const wrapped = (text: string) => fieldsOf(`{"p":${text}}`);
  return payload && expected && haveSameField(wrapped(payload), wrapped(expected), "p") ? expected : payload;
}

for (const { name, batches, log, state } of cases) {
  test(name, async () => {
    const backend = Backend.with({ schema });
    for (const { projectId, userId, ops, results } of batches) {
      const texts = ops.map(({ payload, deltas, ...rest }) => jsonWithRawMembers(rest, { payload, deltas }));
      const request = jsonWithRawMembers(
        { scope: { workspaceId: "w", projectId }, userId },
        { ops: `[${texts.join(",")}]` },
      );
      const received = (await backend.json<Step>("push", request)).results.map((result) => {
        const { status, serverVersion, errorCode, lostFields, heldBy, current } = result ?? assert.fail();
        return { status, serverVersion, errorCode, lostFields, heldBy, current: current?.serverVersion };
      });
      assert.deepEqual(present(received), results);
    }

    const page = await backend.text("pull", { scope: { workspaceId: "w" }, cursor: 0 });
    const changes = splitContainer(fieldsOf(page).get("changes")?.value ?? assert.fail()).map((text) => {
      return { ...(JSON.parse(text) as Change), payload: fieldsOf(text).get("payload")?.value };
    });
    const listed = changes.map(({ stamp, payload, ...rest }, at) => ({
      ...rest,
      committedAt: undefined,
      userId: undefined,
      payload: spelledAs(payload, log[at]?.payload),
      opId: log[at]?.opId && stamp.opId,
      clock: stamp.clock,
      hlc: log[at]?.hlc && stamp.hlc,
    }));
    assert.deepEqual(present(listed), log);
    assert.equal(new Set(changes.map(({ stamp }) => stamp.opId)).size, changes.length);

    const latest = changes.map(({ tableName, pk, payload }) => {
      const id = `${tableName}/${pk}`;
      return [id, spelledAs(payload, state[id]) ?? null];
    });
    assert.deepEqual(Object.fromEntries(latest), state);
  });
}
