-- Format 2.
--
-- From this format on, `records.history` also names the user of each write.

-- The concurrent writes that a change overwrote, as JSON. NULL if there are none.
ALTER TABLE log ADD COLUMN replaced TEXT;

-- Finds a user's devices, to cap them and to drop them with the member.
CREATE INDEX devices_by_owner ON devices (workspace, owner) WHERE owner IS NOT NULL;

-- The access rules, as JSON. NULL if there are none.
ALTER TABLE settings ADD COLUMN rules TEXT;

-- Changes whenever the workspace's records are put in realms anew.
ALTER TABLE workspaces ADD COLUMN generation INTEGER NOT NULL DEFAULT 0;

-- The realm of a change, and the one that its key was in before, if that was another. Both are
-- NULL without realms, and the indexes are then empty. A change of the rules updates them.
ALTER TABLE log ADD COLUMN realm TEXT;
ALTER TABLE log ADD COLUMN left_realm TEXT;
CREATE INDEX log_by_realm ON log (realm) WHERE realm IS NOT NULL;
CREATE INDEX moves ON log (position) WHERE left_realm IS NOT NULL;
CREATE INDEX moves_by_realm ON log (left_realm) WHERE left_realm IS NOT NULL;
CREATE INDEX moves_by_key ON log (table_name, key) WHERE left_realm IS NOT NULL;

-- How many grants of a realm give each role to a user. The user '' stands for every member.
CREATE TABLE access (
    workspace INTEGER NOT NULL,
    realm     TEXT NOT NULL,
    user      TEXT NOT NULL,
    viewer    INTEGER NOT NULL,
    editor    INTEGER NOT NULL,
    owner     INTEGER NOT NULL,
    since     INTEGER NOT NULL,
    version   INTEGER NOT NULL,
    PRIMARY KEY (workspace, realm, user)
) STRICT, WITHOUT ROWID;
CREATE INDEX access_by_user ON access (workspace, user, version);
CREATE INDEX lost_access ON access (workspace, version) WHERE viewer + editor + owner = 0;
