// RxDB on its Dexie storage, without its development checks and without schema validation.

import { createRxDatabase } from "rxdb";
import { replicateRxCollection } from "rxdb/plugins/replication";
import { getRxStorageDexie } from "rxdb/plugins/storage-dexie";

/** As many as Synclane pulls at a time. */
const BATCH = 2000;

const [string, number] = [{ type: "string" }, { type: "number" }];
const schema = {
  version: 0,
  type: "object",
  primaryKey: "id",
  required: ["id"],
  properties: {
    id: { type: "string", maxLength: 32 },
    thread_id: string,
    index: number,
    author: string,
    role: string,
    revision: number,
    created_at: number,
    text: string,
  },
};

async function pull(checkpoint, limit) {
  const start = checkpoint?.start ?? 0;
  const documents = await (await fetch(`/messages?start=${start}&limit=${limit}`)).json();
  for (const document of documents) document._deleted = false;
  return { documents, checkpoint: { start: start + documents.length } };
}

export async function open() {
  const database = await createRxDatabase({ name: "bench", storage: getRxStorageDexie() });
  const { messages } = await database.addCollections({ messages: { schema } });
  let subscription;
  return {
    watchFirst(limit, show) {
      subscription = messages.find({ limit }).$.subscribe(show);
    },
    stopWatching: () => subscription.unsubscribe(),
    firstSync: () =>
      replicateRxCollection({
        collection: messages,
        replicationIdentifier: "bench",
        waitForLeadership: false,
        pull: { handler: pull, batchSize: BATCH },
      }).awaitInitialReplication(),
    put: (message) => messages.insert(message),
    count: () => messages.count().exec(),
  };
}
