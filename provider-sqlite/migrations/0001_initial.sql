-- Format 1.
--
-- A *position* is `workspace id << 38 | version`, so that each workspace has one
-- run of row ids and a push only appends to it. A *hash* is the top 48 bits,
-- signed, of SipHash-1-3 under `settings.hash_key`. Hashes may collide: an index
-- names candidates, and the row that it leads to decides.

CREATE TABLE settings (
    id          INTEGER PRIMARY KEY CHECK (id = 1),
    hash_key    BLOB NOT NULL,
    -- The references that `links` indexes: their fingerprint, and as JSON a list
    -- of [table, field, parent table].
    fingerprint TEXT NOT NULL,
    linked      TEXT NOT NULL
) STRICT;

INSERT INTO settings VALUES (1, randomblob(16), '', '[]');

CREATE TABLE workspaces (
    id      INTEGER PRIMARY KEY CHECK (id BETWEEN 1 AND 33554431),
    name    TEXT NOT NULL UNIQUE,
    horizon INTEGER NOT NULL DEFAULT 0,
    -- The version up to which the log is in `key_index` and `op_index`.
    indexed INTEGER NOT NULL DEFAULT 0
) STRICT;

-- Every change, and the only copy of its payload. Rows are never updated.
CREATE TABLE log (
    position       INTEGER PRIMARY KEY,
    table_name     TEXT NOT NULL,
    key            TEXT NOT NULL,
    project        TEXT,
    device         TEXT NOT NULL,
    op_id          TEXT NOT NULL,
    hlc            TEXT NOT NULL,
    clock          INTEGER NOT NULL,
    -- Whether the row doubles as the receipt of an operation that applied whole.
    is_receipt     INTEGER NOT NULL,
    group_id       TEXT,
    user           TEXT,
    committed_at   INTEGER,
    changed_fields TEXT,
    -- NULL for a tombstone.
    payload        TEXT
) STRICT;

-- The latest change of each key, with what the merge rule remembers of earlier ones.
CREATE TABLE records (
    position INTEGER PRIMARY KEY,
    history  TEXT
) STRICT;

-- By the position of its last version. A workspace's last commit gives its head.
CREATE TABLE commits (
    position INTEGER PRIMARY KEY,
    first    INTEGER NOT NULL,
    id       INTEGER NOT NULL,
    at       INTEGER NOT NULL
) STRICT;

-- The receipts that no row of the log stands for: of operations that lost, whole
-- or in part, and of changes that were compacted away.
CREATE TABLE receipts (
    position    INTEGER NOT NULL,
    op_id       TEXT NOT NULL,
    table_name  TEXT NOT NULL,
    key         TEXT NOT NULL,
    status      TEXT NOT NULL,
    lost_fields TEXT,
    PRIMARY KEY (position, op_id)
) STRICT, WITHOUT ROWID;

-- From the hash of table, NUL and key to the version of its record.
CREATE TABLE key_index (
    workspace INTEGER NOT NULL,
    hash      INTEGER NOT NULL,
    version   INTEGER NOT NULL,
    PRIMARY KEY (workspace, hash, version)
) STRICT, WITHOUT ROWID;

-- From the hash of an operation id to the version of its receipt.
CREATE TABLE op_index (
    workspace INTEGER NOT NULL,
    hash      INTEGER NOT NULL,
    version   INTEGER NOT NULL,
    PRIMARY KEY (workspace, hash, version)
) STRICT, WITHOUT ROWID;

-- From the hash of a parent's key to the versions of the live records that refer to it.
CREATE TABLE links (
    workspace INTEGER NOT NULL,
    hash      INTEGER NOT NULL,
    version   INTEGER NOT NULL,
    PRIMARY KEY (workspace, hash, version)
) STRICT, WITHOUT ROWID;

CREATE TABLE devices (
    workspace TEXT NOT NULL,
    device    TEXT NOT NULL,
    cursor    INTEGER NOT NULL,
    seen_at   INTEGER NOT NULL,
    owner     TEXT,
    PRIMARY KEY (workspace, device)
) STRICT, WITHOUT ROWID;

CREATE TABLE members (
    workspace TEXT NOT NULL,
    user      TEXT NOT NULL,
    role      TEXT NOT NULL,
    PRIMARY KEY (workspace, user)
) STRICT, WITHOUT ROWID;
