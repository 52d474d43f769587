// A page without a framework.

import { openReplica } from "synclane";

const replica = await openReplica({ name: "notes", workspace: "acme" });
replica.connect({ url: new URLSearchParams(location.search).get("gateway") });
const write = await replica.collection("notes").put("n1", { title: "No framework", done: false });
document.title = (await write.settled()).confirmed ? "confirmed" : "refused";
