// This is only type-checked: what the declarations accept, and what they refuse.

import { openReplica, type Replica, table } from "synclane";
import { ReplicaProvider, useRecord } from "synclane/react";
import * as v from "valibot";
import { schema } from "./schema";

interface Note {
  title: string;
  done: boolean;
}

export async function withoutSchema() {
  const replica: Replica = await openReplica({ name: "notes", workspace: "acme" });
  replica.connect({ url: "/sync", token: async () => "token" });
  const notes = replica.collection<Note>("notes");
  const write = await notes.put("n1", { title: "Buy milk", done: false });
  (await write.settled()).confirmed satisfies boolean;
  (await notes.get("n1")) satisfies Note | undefined;
  await replica.collection("anything").put("key", { any: ["JSON", 1n] });
  // @ts-expect-error A field is missing.
  await notes.put("n1", { title: "Buy milk" });
  return <ReplicaProvider replica={replica} />;
}

export async function withSchema() {
  const people = table(v.object({ age: v.number() }));
  const replica = await openReplica({ name: "notes", workspace: "acme", schema: { ...schema, people } });
  const notes = replica.collection("notes");
  await notes.put("n1", { title: "The default fills in the rest" });
  (await notes.get("n1")) satisfies Note | undefined;
  (await replica.collection("people").list())[0].value.age satisfies number;
  (await replica.collection("tags").get("t1"))?.name satisfies string | undefined;
  // @ts-expect-error There is no such table.
  replica.collection("absent");
  // @ts-expect-error The field has another type.
  await notes.patch("n1", { done: "yes" });
  // @ts-expect-error The record is of another table.
  await replica.transaction((tx) => tx.put(replica.collection("tags"), "t1", { title: "Milk" }));
  return <ReplicaProvider replica={replica} />;
}

export function useTitle(): string | undefined {
  const note = useRecord("notes", "n1");
  // @ts-expect-error There is no such table.
  useRecord("absent", "n1");
  // @ts-expect-error There is no such field.
  void note.data?.name;
  return note.state === "error" ? note.error.kind : note.data?.title;
}
