-- Format 2 of a replica.

-- The cursor when the entry was written. Null in entries of format 1.
ALTER TABLE sync$outbox ADD COLUMN seen_version INTEGER;
-- Whether later writes were folded into the entry. If so, it has rows in `sync$steps`.
ALTER TABLE sync$outbox ADD COLUMN folded INTEGER NOT NULL DEFAULT 0;

-- The newest entry of the outbox at the moment when sync, and not the application, last put
-- the record under another parent. Deletes up to that entry were written without knowing.
ALTER TABLE sync$records ADD COLUMN moved_after INTEGER;

-- The writes that a folded entry stands for. Each has the id that its own entry would have had.
CREATE TABLE sync$steps (
    id         INTEGER PRIMARY KEY,
    entry      INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    kind       TEXT NOT NULL,
    clock      INTEGER NOT NULL,
    hlc        TEXT NOT NULL,
    unset      TEXT,
    payload    TEXT
);
CREATE INDEX sync$steps_by_entry ON sync$steps (entry);

-- Records as this device last had them, before the server lost them. The entry that puts one
-- back gets the id `-id`, so an id must never be used twice.
CREATE TABLE sync$missing (
    id       INTEGER PRIMARY KEY AUTOINCREMENT,
    tbl      TEXT NOT NULL,
    key      TEXT NOT NULL,
    found_at INTEGER NOT NULL,
    clock    INTEGER NOT NULL,
    hlc      TEXT NOT NULL,
    op_id    TEXT NOT NULL,
    project  TEXT,
    payload  TEXT NOT NULL
);
CREATE UNIQUE INDEX sync$missing_by_key ON sync$missing (tbl, key);

-- SQLite reads the first of two members with one name, and everything else reads the last.
UPDATE sync$records
SET payload = without_repeated_names(payload), base = without_repeated_names(base)
WHERE payload != without_repeated_names(payload) OR base != without_repeated_names(base);
UPDATE sync$staging SET payload = without_repeated_names(payload)
WHERE payload != without_repeated_names(payload);
UPDATE sync$outbox
SET payload = without_repeated_names(payload), before = without_repeated_names(before)
WHERE kind != 'call'
  AND (payload != without_repeated_names(payload) OR before != without_repeated_names(before));

-- This file made every write of its device so far.
UPDATE sync$meta
SET value = json_set(value, '$.last_echo', (SELECT value ->> 'hlc' FROM sync$meta WHERE name = 'counters'))
WHERE name = 'progress';

-- The answers to the latest writes of a browser's tabs. A tab repeats a write when the tab that
-- had the database closes, and gets the stored answer if the write had been committed.
CREATE TABLE sync$receipts (
    client     TEXT NOT NULL,
    sequence   INTEGER NOT NULL,
    created_at INTEGER NOT NULL,
    answer     TEXT NOT NULL,
    PRIMARY KEY (client, sequence)
) WITHOUT ROWID;
