// Serves databases in the current directory on loopback, and prints its URL.
import serve from "express-pouchdb";
import PouchDB from "pouchdb-node";

// The leanest mode that replication works with, so that the peer is at its best.
const app = serve(PouchDB.defaults({ prefix: "server-" }), { mode: "minimumForPouchDB" });
const server = app.listen(0, "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`http://127.0.0.1:${port}`);
});
