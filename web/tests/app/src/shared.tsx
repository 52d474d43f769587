// A shared list whose todos load on demand.

import { useState } from "react";
import { createRoot } from "react-dom/client";
import { ReplicaProvider, usePermissions, useQuery, useSubscription } from "synclane/react";
import { schema } from "./schema";

const parameters = new URLSearchParams(location.search);

function List() {
  const { loaded, error } = useSubscription("lists", "trip");
  const todos = useQuery<string>("SELECT key FROM todos ORDER BY key");
  const may = usePermissions("lists", "trip");
  return (
    <p id="list">
      {error?.message ?? (loaded ? todos.data?.join() : "loading")}, {may.data?.canEdit ? "editable" : "read-only"}
    </p>
  );
}

function App() {
  const [isOpen, setOpen] = useState(false);
  const count = useQuery<string>(
    "SELECT (SELECT count(*) FROM lists) || ' lists, ' || count(*) || ' todos' FROM todos",
  );
  return (
    <>
      <button onClick={() => setOpen(!isOpen)}>{count.data?.[0]}</button>
      {isOpen && <List />}
    </>
  );
}

createRoot(document.getElementById("root")!).render(
  <ReplicaProvider
    options={{ name: "lists", workspace: "acme", schema }}
    connect={{ url: parameters.get("gateway")!, token: async () => parameters.get("token")! }}
  >
    <App />
  </ReplicaProvider>,
);
