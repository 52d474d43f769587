-- Format 2: access rules and realms. Without realms, the indexes here stay empty.

-- The access rules that every process obeys. There is always exactly one row.
CREATE TABLE rules (
    id     boolean PRIMARY KEY DEFAULT true CHECK (id),
    schema text  -- JSON, or NULL if there are no rules
);

INSERT INTO rules DEFAULT VALUES;

-- Changes whenever the workspace's records are put in realms anew.
ALTER TABLE workspaces ADD COLUMN generation bigint NOT NULL DEFAULT 0;

-- What the grants of each realm give to each user. See `Access` in `synclane_core`.
CREATE TABLE access (
    workspace bigint NOT NULL,
    since     bigint NOT NULL,
    version   bigint NOT NULL,
    realm     text COLLATE "C" NOT NULL,
    user_id   text COLLATE "C" NOT NULL,  -- empty for every member
    grants    integer[] NOT NULL,         -- how many make a viewer, an editor and an owner
    PRIMARY KEY (workspace, realm, user_id)
);

-- As in format 1, `version > 0` holds for every row, and hides an index from the
-- queries that do not repeat it.
CREATE INDEX access_by_user ON access (workspace, user_id, version) WHERE version > 0;
CREATE INDEX access_lost ON access (workspace, version) WHERE grants = '{0,0,0}';

CREATE INDEX latest_by_realm ON latest (workspace, realm, version) WHERE realm IS NOT NULL;
CREATE INDEX latest_by_left_realm ON latest (workspace, left_realm, version)
WHERE left_realm IS NOT NULL;

-- Queries of these three ask for `version + 0`, which the primary key cannot serve. With
-- missing or old statistics, the planner could otherwise read the whole history by it.
CREATE INDEX superseded_by_realm ON superseded (workspace, realm, (version + 0))
WHERE realm IS NOT NULL;
CREATE INDEX superseded_by_left_realm ON superseded (workspace, left_realm, (version + 0))
WHERE left_realm IS NOT NULL;
CREATE INDEX superseded_moves ON superseded (workspace, (version + 0))
WHERE left_realm IS NOT NULL AND version > 0;

-- The rules, for a writer that has locked its workspace. A change of the rules locks the
-- table `workspaces`, so they stay the same until the writer commits.
CREATE FUNCTION rules_for_writer() RETURNS text
LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        -- This fails if the rules have changed since the transaction's snapshot.
        PERFORM FROM rules WHERE id FOR SHARE;
    END IF;
    RETURN (SELECT schema FROM rules WHERE id);
END $$;

-- The entry of `_users[n]` in `_realms[n]` for each n, and all entries of `_whole_realms`.
CREATE FUNCTION load_access(_id bigint, _realms text[], _users text[], _whole_realms text[])
RETURNS SETOF access
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT a.*
    FROM (SELECT unnest(_realms), unnest(_users)) AS w (realm, user_id),
    LATERAL (
        SELECT * FROM access
        WHERE workspace = _id AND realm = w.realm AND user_id = w.user_id
        LIMIT 1
    ) a
    UNION ALL
    SELECT a.*
    FROM (SELECT unnest(_whole_realms)) AS w (realm),
    LATERAL (SELECT * FROM access WHERE workspace = _id AND realm = w.realm OFFSET 0) a;
END $$;

-- The first `_rows` entries for `_user` or for every member in a range of versions.
CREATE FUNCTION access_of_user(_id bigint, _user text, _after bigint, _until bigint, _rows bigint)
RETURNS SETOF access
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT * FROM (
        (SELECT * FROM access
         WHERE workspace = _id AND user_id = _user
           AND version > _after AND version <= _until AND version > 0
         ORDER BY version LIMIT _rows)
        UNION ALL
        (SELECT * FROM access
         WHERE workspace = _id AND user_id = ''
           AND version > _after AND version <= _until AND version > 0
         ORDER BY version LIMIT _rows)
    ) entries
    ORDER BY version
    LIMIT _rows;
END $$;

-- Inserts or replaces the entries in a JSON list of `Access`.
CREATE FUNCTION store_access(_id bigint, _entries text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO access
    SELECT _id, since, version, realm, coalesce("userId", ''), grants
    FROM json_to_recordset(_entries::json)
      AS e (since bigint, version bigint, realm text, "userId" text, grants integer[])
    ON CONFLICT (workspace, realm, user_id) DO UPDATE
    SET since = excluded.since, version = excluded.version, grants = excluded.grants;
END $$;

-- Removes up to `_rows` entries below a version that give no role, and counts them.
-- The caller holds the workspace's lock.
CREATE FUNCTION expire_access(_id bigint, _below bigint, _rows bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    _removed bigint;
BEGIN
    DELETE FROM access WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM access WHERE workspace = _id AND version < _below AND grants = '{0,0,0}'
        ORDER BY version LIMIT _rows));
    GET DIAGNOSTICS _removed = ROW_COUNT;
    RETURN _removed;
END $$;

-- The two halves of the log, with the same columns. `current_realm` is the realm that the
-- record of a superseded change is in now.
CREATE VIEW latest_changes AS
SELECT workspace, version, clock, committed_at, table_name, key, device, op_id, hlc, project,
       payload, group_id, user_id, changed_fields, replaced, realm, left_realm,
       true AS is_latest, NULL::text COLLATE "C" AS current_realm
FROM latest;

CREATE VIEW superseded_changes AS
SELECT s.*, false AS is_latest,
       (SELECT realm FROM latest
        WHERE workspace = s.workspace AND table_name = s.table_name AND key = s.key
       ) AS current_realm
FROM superseded s;

-- Up to `_rows` changes in a range of versions, in order. It stops once their payloads have
-- `_bytes`. With `_latest_only`, it skips the superseded changes that left no realm.
CREATE FUNCTION read_range(
    _id bigint, _after bigint, _until bigint, _latest_only boolean, _rows bigint, _bytes bigint
) RETURNS SETOF latest_changes
LANGUAGE plpgsql STABLE AS $$
DECLARE
    _change latest_changes;
BEGIN
    FOR _change IN
        SELECT workspace, version, clock, committed_at, table_name, key, device, op_id, hlc,
               project, payload, group_id, user_id, changed_fields, replaced, realm, left_realm,
               is_latest, current_realm
        FROM (
            (SELECT *, version AS place FROM latest_changes
             WHERE workspace = _id AND version > _after AND version <= _until AND version > 0
             ORDER BY place)
            UNION ALL
            (SELECT *, version AS place FROM superseded_changes
             WHERE NOT _latest_only AND workspace = _id AND version > _after AND version <= _until
             ORDER BY place)
            UNION ALL
            (SELECT *, version + 0 AS place FROM superseded_changes
             WHERE _latest_only AND workspace = _id AND left_realm IS NOT NULL
               AND version + 0 > _after AND version + 0 <= _until AND version > 0
             ORDER BY place)
        ) log
        ORDER BY place
        LIMIT _rows
    LOOP
        RETURN NEXT _change;
        _bytes := _bytes - coalesce(octet_length(_change.payload), 0);
        EXIT WHEN _bytes <= 0;
    END LOOP;
END $$;

-- Like `read_range`, but only the changes that are in one of `_realms` or left one. With
-- `_latest_only`, a superseded change counts only for the realm that it left.
--
-- It finds the first `_rows` versions of each realm, and then fetches the lowest of them all.
CREATE FUNCTION read_realms(
    _id bigint, _after bigint, _until bigint, _latest_only boolean, _rows bigint, _bytes bigint,
    _realms text[]
) RETURNS SETOF latest_changes
LANGUAGE plpgsql STABLE AS $$
DECLARE
    _change latest_changes;
    _versions bigint[] := ARRAY(
        SELECT DISTINCT found.version
        FROM (SELECT unnest(_realms)) AS r (id),
        LATERAL (
            (SELECT version FROM latest
             WHERE workspace = _id AND realm = r.id AND version > _after AND version <= _until
             ORDER BY 1 LIMIT _rows)
            UNION ALL
            (SELECT version FROM latest
             WHERE workspace = _id AND left_realm = r.id AND version > _after AND version <= _until
             ORDER BY 1 LIMIT _rows)
            UNION ALL
            (SELECT version + 0 FROM superseded
             WHERE NOT _latest_only AND workspace = _id AND realm = r.id
               AND version + 0 > _after AND version + 0 <= _until
             ORDER BY 1 LIMIT _rows)
            UNION ALL
            (SELECT version + 0 FROM superseded
             WHERE workspace = _id AND left_realm = r.id
               AND version + 0 > _after AND version + 0 <= _until
             ORDER BY 1 LIMIT _rows)
        ) found
        ORDER BY 1
        LIMIT _rows);
BEGIN
    FOR _change IN
        SELECT c.*
        FROM (SELECT unnest(_versions)) AS v (version),
        LATERAL (
            SELECT * FROM latest_changes
            WHERE workspace = _id AND version = v.version AND version > 0
            UNION ALL
            SELECT * FROM superseded_changes WHERE workspace = _id AND version = v.version
            LIMIT 1
        ) c
    LOOP
        RETURN NEXT _change;
        _bytes := _bytes - coalesce(octet_length(_change.payload), 0);
        EXIT WHEN _bytes <= 0;
    END LOOP;
END $$;

-- Takes the changes in a range of versions out of their realms. The superseded ones go to
-- `_realm`. The latest ones are left for `set_realms`, unless `_realm` is NULL.
CREATE FUNCTION clear_realms(_id bigint, _after bigint, _until bigint, _realm text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE superseded SET realm = _realm, left_realm = NULL
    WHERE workspace = _id AND version > _after AND version <= _until
      AND (realm IS DISTINCT FROM _realm OR left_realm IS NOT NULL);

    IF _realm IS NULL THEN
        UPDATE latest SET realm = NULL, left_realm = NULL
        WHERE workspace = _id AND version > _after AND version <= _until AND version > 0;
    END IF;
END $$;

-- Puts the latest change with the version `_versions[n]` in `_realms[n]`, for each n.
CREATE FUNCTION set_realms(_id bigint, _versions bigint[], _realms text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    _placed record;
BEGIN
    FOR _placed IN SELECT unnest(_versions) AS version, unnest(_realms) AS realm LOOP
        UPDATE latest SET realm = _placed.realm, left_realm = NULL
        WHERE workspace = _id AND version = _placed.version AND version > 0
          AND (realm IS DISTINCT FROM _placed.realm OR left_realm IS NOT NULL);
    END LOOP;
END $$;
