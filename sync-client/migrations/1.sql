-- Format 1 of a replica.
--
-- Every name has a `$`, which an application's table name cannot have, so the
-- views that queries see never clash with these.

-- `counters` and `progress` are JSON; `setting:NAME` belongs to the application.
CREATE TABLE sync$meta (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) WITHOUT ROWID;

-- A rowid table under a narrow index: keys arrive in no order, and this way only
-- the index is written at random places.
CREATE TABLE sync$records (
    id       INTEGER PRIMARY KEY,
    tbl      TEXT NOT NULL,
    key      TEXT NOT NULL,
    -- Whether the outbox has a say. If so, `base` is the confirmed payload; if
    -- not, `payload` is both what is confirmed and what the application sees.
    overlaid INTEGER NOT NULL,
    -- The last entry that created the record on this device.
    creator  INTEGER,
    -- The confirmed change; version 0 where there is none.
    version  INTEGER NOT NULL,
    dead     INTEGER NOT NULL,
    clock    INTEGER NOT NULL,
    hlc      TEXT NOT NULL,
    op_id    TEXT NOT NULL,
    project  TEXT,
    -- What the application sees; null where it sees no record.
    payload  TEXT,
    base     TEXT
);
CREATE UNIQUE INDEX sync$records_by_key ON sync$records (tbl, key);
CREATE INDEX sync$tombstones ON sync$records (version) WHERE dead;

-- Where a rescan gathers the server's state before it is swapped in.
CREATE TABLE sync$staging (
    tbl     TEXT NOT NULL,
    key     TEXT NOT NULL,
    version INTEGER NOT NULL,
    clock   INTEGER NOT NULL,
    hlc     TEXT NOT NULL,
    op_id   TEXT NOT NULL,
    project TEXT,
    payload TEXT
);
CREATE UNIQUE INDEX sync$staging_by_key ON sync$staging (tbl, key);
CREATE INDEX sync$staged_tombstones ON sync$staging (version) WHERE payload IS NULL;

-- Open entries (state 0 to 4) and history (5 and up). `outbox::Item` explains the columns.
CREATE TABLE sync$outbox (
    id           INTEGER PRIMARY KEY,
    unit         INTEGER NOT NULL,
    record       INTEGER,
    state        INTEGER NOT NULL,
    priority     INTEGER NOT NULL,
    blocked      INTEGER NOT NULL,
    laid         INTEGER NOT NULL,
    tried        INTEGER NOT NULL,
    echoed       INTEGER NOT NULL,
    lost         INTEGER NOT NULL,
    version      INTEGER,
    barrier      INTEGER,
    settled_at   INTEGER,
    note         TEXT,
    created_at   INTEGER NOT NULL,
    kind         TEXT NOT NULL,
    creates      INTEGER NOT NULL,
    base_version INTEGER NOT NULL,
    clock        INTEGER NOT NULL,
    hlc          TEXT NOT NULL,
    op_id        TEXT NOT NULL,
    group_id     TEXT,
    policy       TEXT,
    project      TEXT,
    tbl          TEXT NOT NULL,
    key          TEXT NOT NULL,
    unset        TEXT,
    payload      TEXT,
    before       TEXT
);
CREATE INDEX sync$outbox_by_record ON sync$outbox (record) WHERE record IS NOT NULL;
CREATE INDEX sync$outbox_ready ON sync$outbox (priority DESC) WHERE state = 0 AND NOT blocked;
CREATE INDEX sync$outbox_underway ON sync$outbox (state, barrier) WHERE state BETWEEN 1 AND 4;
CREATE INDEX sync$outbox_calls ON sync$outbox (key) WHERE kind = 'call' AND state < 3;

-- The entries of `unit` stay until the server has answered for the entry `awaited`.
CREATE TABLE sync$waits (
    awaited INTEGER NOT NULL,
    unit    INTEGER NOT NULL,
    reason  INTEGER NOT NULL,
    PRIMARY KEY (awaited, unit)
) WITHOUT ROWID;
CREATE INDEX sync$waits_by_unit ON sync$waits (unit);

-- Unanswered entries that take a record out from under the parent (tbl, key).
CREATE TABLE sync$departures (
    tbl   TEXT NOT NULL,
    key   TEXT NOT NULL,
    entry INTEGER NOT NULL,
    PRIMARY KEY (tbl, key, entry)
) WITHOUT ROWID;
CREATE INDEX sync$departures_by_entry ON sync$departures (entry);

-- Records that the unsettled delete `entry` takes, through their parent `via`
-- (0 for the deleted record itself).
CREATE TABLE sync$doomed (
    record INTEGER NOT NULL,
    entry  INTEGER NOT NULL,
    via    INTEGER NOT NULL,
    PRIMARY KEY (record, entry)
) WITHOUT ROWID;
CREATE INDEX sync$doomed_by_entry ON sync$doomed (entry);
CREATE INDEX sync$doomed_by_via ON sync$doomed (via);

-- Local ids, the calls that create them, and the JSON that the server assigned.
CREATE TABLE sync$ids (
    local  TEXT PRIMARY KEY,
    entry  INTEGER NOT NULL,
    remote TEXT
) WITHOUT ROWID;

-- Recent sync runs, as JSON.
CREATE TABLE sync$runs (
    id  INTEGER PRIMARY KEY,
    run TEXT NOT NULL
);
