// The floor: SQLite's own WebAssembly build on OPFS, with a replica's settings. It stores records that it already has
// in memory, as many to a commit as a replica pulls at a time.

import loadSqlite from "@sqlite.org/sqlite-wasm";

const BATCH = 2000;

async function measure(count) {
  const records = await (await fetch(`/messages?start=0&limit=${count}`)).json();
  const rows = records.map((record) => [record.id, JSON.stringify(record)]);
  const pool = await (await loadSqlite()).installOpfsSAHPoolVfs({});
  const db = new pool.OpfsSAHPoolDb("/bare.db");
  db.exec(`PRAGMA locking_mode = EXCLUSIVE;
           PRAGMA journal_mode = WAL;
           PRAGMA synchronous = NORMAL;
           PRAGMA cache_size = -32768;
           PRAGMA wal_autocheckpoint = 8000;
           CREATE TABLE records (key TEXT PRIMARY KEY, payload TEXT NOT NULL)`);
  const insert = db.prepare("INSERT INTO records VALUES (?1, ?2) ON CONFLICT DO UPDATE SET payload = ?2");
  const began = performance.now();
  for (let start = 0; start < count; start += BATCH) {
    db.transaction(() => rows.slice(start, start + BATCH).forEach((row) => insert.bind(row).stepReset()));
  }
  return (performance.now() - began) / 1000;
}

onmessage = async ({ data }) => postMessage(await measure(data).catch(String));
