// device.js JOB URL: does a job with the messages in messages.jsonl, and prints a list of seconds.
import assert from "node:assert";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import PouchDB from "pouchdb-node";

const BATCH = 1000;
const REST_MS = 20;

const [job, url] = process.argv.slice(2);
const remote = new PouchDB(`${url}/bench`);

/** @type {{ _id: string }[]} */
const documents = readFileSync("messages.jsonl", "utf8")
  .split("\n")
  .map((line) => JSON.parse(line))
  .map((message) => ({ _id: message.id, ...message }));

/**
 * @param {() => PromiseLike<unknown>} work
 * @returns {Promise<number>}
 */
async function seconds(work) {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

/** @type {Record<string, () => Promise<number[]>>} */
const jobs = {
  /** Sending everything, and then a first sync of it. */
  async replicate() {
    const [writer, reader] = [new PouchDB("writer"), new PouchDB("reader")];
    for (let start = 0; start < documents.length; start += BATCH) {
      await writer.bulkDocs(documents.slice(start, start + BATCH));
    }
    const sent = await seconds(() => writer.replicate.to(remote, { batch_size: BATCH }));
    const received = await seconds(() => reader.replicate.from(remote, { batch_size: BATCH }));
    assert.equal((await reader.info()).doc_count, documents.length);
    return [sent, received];
  },

  /** Writing each by itself. */
  async write() {
    const writer = new PouchDB("writer");
    const writeAll = async () => {
      for (const document of documents) await writer.put(document);
    };
    return [await seconds(writeAll)];
  },

  /** Each one's way from a write to another device's feed of changes. */
  async latency() {
    const [writer, reader] = [new PouchDB("writer"), new PouchDB("reader")];
    await remote.info();
    for (const device of [writer, reader]) void device.sync(remote, { live: true });
    const feed = reader.changes({ live: true, include_docs: true });
    const trips = [];
    for (const document of documents) {
      await sleep(REST_MS);
      const arrival = new Promise((arrived) => feed.once("change", arrived));
      trips.push(await seconds(() => Promise.all([writer.put(document), arrival])));
    }
    return trips;
  },
};

console.log(JSON.stringify(await jobs[job]()));
process.exit(0);
