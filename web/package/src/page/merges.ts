// Runs the schema's merge functions for the engine, which is in a worker and cannot call them.
//
// The engine leaves such an edit as a conflict. This tab then asks what it needs, and has it try again with the results.

import { ignore } from "../async.js";
import type { MergeQuestion } from "../engine.js";
import { messageOf } from "../errors.js";
import { type Json, parse, stringify } from "../json.js";
import type { Schema } from "../schema.js";
import type { Client } from "./client.js";

/** Does so for as long as the client is open, if the schema has any such function. */
export function serveMerges(client: Client, schema: Schema): void {
  const kinds = Object.values(schema).flatMap((table) => Object.values(table.merge ?? {}));
  if (!kinds.some((kind) => typeof kind === "function")) return;

  async function mergeAll(): Promise<void> {
    const answers: MergeQuestion[] = [];
    for (;;) {
      const open = await client.mutate("merge", { answers });
      if (open.length === 0) return;
      for (const question of open) answers.push(await answer(schema, question));
    }
  }

  async function follow(): Promise<void> {
    const conflicts = client.watch(
      "conflicts",
      () => ({}),
      (list) => list,
    );
    for await (const list of conflicts) if (list.length > 0) await mergeAll();
  }

  let isOpen = true;
  void client.link.ended.then(() => (isOpen = false));
  // It fails while no tab answers for the replica, and when the replica is closed.
  const keepFollowing = () =>
    void follow()
      .catch(ignore)
      .then(() => isOpen && setTimeout(keepFollowing, 1000));
  keepFollowing();
}

async function answer(schema: Schema, question: MergeQuestion): Promise<MergeQuestion> {
  const merge = schema[question.table]?.merge?.[question.field];
  const [base, mine, theirs] = question.values.map((text) => (text === null ? undefined : parse<Json>(text)));
  try {
    if (typeof merge !== "function") throw new TypeError("the schema has no merge function for it");
    return { ...question, merged: stringify(await merge({ base, mine, theirs }), "the merged value") };
  } catch (error) {
    return { ...question, error: messageOf(error) };
  }
}
