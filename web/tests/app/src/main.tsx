import { memo, StrictMode, useState } from "react";
import { createRoot } from "react-dom/client";
import type { Keyed, RecordOf } from "synclane";
import { ReplicaProvider, useOutbox, useQuery, useRecord, useRecords, useReplica, useStatus } from "synclane/react";
import { schema } from "./schema";

const gateway = new URLSearchParams(location.search).get("gateway") ?? "/sync";

/** The tests read from this which rows were rendered. */
const rendered: string[] = [];
Object.assign(window, { rendered });

// The other tables have access rules, which this page's gateway lacks.
const notesOnly = { notes: schema.notes };

const Row = memo(function Row({ note }: { note: Keyed<RecordOf<typeof schema.notes>> }) {
  const notes = useReplica().collection("notes");
  rendered.push(note.key);
  const toggle = () => notes.update(note.key, (note) => (note.done = !note.done));
  return <li onClick={toggle}>{note.value.title}</li>;
});

function Notes() {
  const replica = useReplica();
  const notes = useRecords("notes");
  const open = useQuery<number>("SELECT count(*) FROM notes WHERE done = ?", [false]);
  const pinned = useRecord("notes", "pinned");
  const add = (form: FormData) => {
    const title = String(form.get("title"));
    replica.collection("notes").put(title, { title });
  };
  return (
    <>
      <form action={add}>
        <input name="title" />
      </form>
      <ul>
        {notes.data?.map((note) => (
          <Row key={note.key} note={note} />
        ))}
      </ul>
      <p id="summary">
        {notes.state}, {open.data?.[0]} open, {useOutbox().data?.length} waiting, {useStatus().data?.connection}
      </p>
      <p id="pinned">{pinned.data?.title}</p>
    </>
  );
}

function App() {
  const [user, setUser] = useState<string | undefined>("ada");
  return (
    <>
      <button onClick={() => setUser("bob")}>Switch user</button>
      <button onClick={() => setUser(undefined)}>Leave</button>
      {user && (
        <ReplicaProvider
          options={{ name: `notes-${user}`, workspace: user === "ada" ? "acme" : user, schema: notesOnly }}
          connect={{ url: gateway }}
          fallback="Opening"
        >
          <Notes />
        </ReplicaProvider>
      )}
    </>
  );
}

createRoot(document.getElementById("root")!).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
