-- Format 1: reading and writing the log.
--
-- These are functions because Postgres keeps their plans per server connection,
-- as it does for prepared statements, yet they work through any pooler.

CREATE FUNCTION lock_workspace(_name text, _linked_by text)
RETURNS TABLE (id bigint, head bigint, linked_by text, format integer)
LANGUAGE plpgsql AS $$
BEGIN
    -- What was acknowledged must survive a crash, whatever the server's default.
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    LOOP
        RETURN QUERY
        SELECT w.id, w.head, w.linked_by, (SELECT max(f.version) FROM format f)
        FROM workspaces w
        WHERE w.name = _name
        FOR NO KEY UPDATE;
        EXIT WHEN FOUND;
        INSERT INTO workspaces (name, linked_by) VALUES (_name, _linked_by) ON CONFLICT DO NOTHING;
    END LOOP;
END $$;

-- Here and below, LIMIT 1 and OFFSET 0 keep the planner from turning a probe per
-- key into a join that reads the whole workspace.
CREATE FUNCTION load_records(_name text, _tables text[], _keys text[])
RETURNS SETOF latest
LANGUAGE plpgsql STABLE AS $$
DECLARE
    _id bigint := (SELECT id FROM workspaces WHERE name = _name);
BEGIN
    RETURN QUERY
    SELECT r.*
    FROM (SELECT unnest(_tables), unnest(_keys)) AS k (table_name, key),
    LATERAL (
        SELECT * FROM latest
        WHERE workspace = _id AND table_name = k.table_name AND key = k.key
        LIMIT 1
    ) r;
END $$;

CREATE FUNCTION load_children(_id bigint, _tables text[], _keys text[])
RETURNS SETOF latest
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN QUERY
    SELECT r.*
    FROM (SELECT unnest(_tables), unnest(_keys)) AS p (table_name, key),
    LATERAL (
        SELECT table_name, key FROM links
        WHERE workspace = _id AND parent_table = p.table_name AND parent_key = p.key
        OFFSET 0
    ) c,
    LATERAL (
        SELECT * FROM latest
        WHERE workspace = _id AND table_name = c.table_name AND key = c.key
        LIMIT 1
    ) r;
END $$;

CREATE FUNCTION load_receipts(_name text, _op_ids text[])
RETURNS SETOF receipts
LANGUAGE plpgsql STABLE AS $$
DECLARE
    _id bigint := (SELECT id FROM workspaces WHERE name = _name);
BEGIN
    RETURN QUERY
    SELECT r.*
    FROM (SELECT unnest(_op_ids)) AS o (id),
    LATERAL (SELECT * FROM receipts WHERE workspace = _id AND op_id = o.id LIMIT 1) r;
END $$;

-- Appends the changes that follow the version `_after`. The caller holds the
-- workspace's lock, so the rows found by `ctid` cannot move. With `_is_guess`
-- it has taken the keys and operation ids for new ones without looking; if one is
-- not, nothing is stored and the answer is false.
CREATE FUNCTION store(
    _name text, _id bigint, _after bigint, _commit bigint, _now bigint,
    -- The changes.
    _clocks bigint[], _tables text[], _keys text[], _devices text[], _op_ids text[],
    _hlcs text[], _projects text[], _payloads text[], _groups text[], _users text[],
    _changed_fields text[], _histories text[], _is_latest boolean[],
    -- The keys whose stored state they replace.
    _old_tables text[], _old_keys text[],
    -- The receipts.
    _r_versions bigint[], _r_op_ids text[], _r_tables text[], _r_keys text[],
    _r_statuses text[], _r_lost_fields text[],
    -- The links to add, or to remove.
    _l_parent_tables text[], _l_parent_keys text[], _l_tables text[], _l_keys text[],
    _l_added boolean[],
    _is_guess boolean
) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    _head bigint := _after + cardinality(_keys);
BEGIN
    IF _is_guess THEN
        BEGIN
            RETURN store($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17,
                         $18, $19, $20, $21, $22, $23, $24, $25, $26, $27, $28, $29, $30, $31, false);
        EXCEPTION WHEN unique_violation THEN
            RETURN false;
        END;
    END IF;

    IF cardinality(_old_keys) > 0 THEN
        WITH moved AS (
            DELETE FROM latest
            WHERE ctid = ANY (ARRAY(
                SELECT (SELECT ctid FROM latest
                        WHERE workspace = _id AND table_name = k.table_name AND key = k.key)
                FROM (SELECT unnest(_old_tables), unnest(_old_keys)) AS k (table_name, key)
            ))
            RETURNING workspace, version, clock, committed_at, table_name, key, device, op_id,
                      hlc, project, payload, group_id, user_id, changed_fields
        )
        INSERT INTO superseded SELECT * FROM moved;
    END IF;

    IF false = ANY (_is_latest) THEN
        INSERT INTO superseded
        SELECT _id, _after + n, clock, _now, table_name, key, device, op_id,
               hlc, project, payload, group_id, user_id, changed_fields
        FROM unnest(_clocks, _tables, _keys, _devices, _op_ids, _hlcs, _projects, _payloads,
                    _groups, _users, _changed_fields, _is_latest) WITH ORDINALITY
          AS c (clock, table_name, key, device, op_id, hlc, project, payload,
                group_id, user_id, changed_fields, is_latest, n)
        WHERE NOT is_latest;
    END IF;

    IF _head > _after THEN
        -- In the select list, unnest streams; in FROM it would copy every array first.
        INSERT INTO latest
        SELECT _id, version, clock, _now, table_name, key, device, op_id,
               hlc, project, payload, group_id, user_id, changed_fields, history
        FROM (
            SELECT generate_series(_after + 1, _head), unnest(_clocks), unnest(_tables),
                   unnest(_keys), unnest(_devices), unnest(_op_ids), unnest(_hlcs),
                   unnest(_projects), unnest(_payloads), unnest(_groups), unnest(_users),
                   unnest(_changed_fields), unnest(_histories), unnest(_is_latest)
        ) AS c (version, clock, table_name, key, device, op_id, hlc,
                project, payload, group_id, user_id, changed_fields, history, is_latest)
        WHERE is_latest;

        INSERT INTO commits VALUES (_id, _after + 1, _head, _commit, _now);
    END IF;

    INSERT INTO receipts
    SELECT _id, unnest(_r_versions), unnest(_r_op_ids), unnest(_r_tables), unnest(_r_keys),
           unnest(_r_statuses), unnest(_r_lost_fields);

    IF false = ANY (_l_added) THEN
        DELETE FROM links
        WHERE ctid = ANY (ARRAY(
            SELECT (SELECT ctid FROM links
                    WHERE workspace = _id
                      AND parent_table = l.parent_table AND parent_key = l.parent_key
                      AND table_name = l.table_name AND key = l.key)
            FROM unnest(_l_parent_tables, _l_parent_keys, _l_tables, _l_keys, _l_added)
              AS l (parent_table, parent_key, table_name, key, added)
            WHERE NOT l.added
        ));
    END IF;

    IF true = ANY (_l_added) THEN
        INSERT INTO links
        SELECT _id, parent_table, parent_key, table_name, key
        FROM unnest(_l_parent_tables, _l_parent_keys, _l_tables, _l_keys, _l_added)
          AS l (parent_table, parent_key, table_name, key, added)
        WHERE added;
    END IF;

    -- Also when the head stays: a writer with an older snapshot must fail on this row.
    UPDATE workspaces SET head = _head WHERE name = _name;
    RETURN true;
END $$;

-- The first commit whose last version is at or above each of `_versions`, in
-- their order. NULL stands for the head.
CREATE FUNCTION commits_at(_name text, _versions bigint[])
RETURNS TABLE (head bigint, horizon bigint,
               first_version bigint, last_version bigint, id bigint, committed_at bigint)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    _workspace workspaces := (SELECT w FROM workspaces w WHERE w.name = _name);
BEGIN
    RETURN QUERY
    SELECT coalesce(_workspace.head, 0), coalesce(_workspace.horizon, 0),
           c.first_version, c.last_version, c.id, c.committed_at
    FROM unnest(_versions) AS v (version)
    LEFT JOIN LATERAL (
        SELECT * FROM commits c
        WHERE c.workspace = _workspace.id
          AND c.last_version >= coalesce(v.version, _workspace.head)
        ORDER BY c.last_version
        LIMIT 1
    ) c ON true;
END $$;

-- Up to `_rows` changes after `_after`. It stops after the change that takes it
-- past `_bytes`, unless that is the first.
CREATE FUNCTION read_log(
    _name text, _after bigint, _latest_only boolean, _tables text[], _project text,
    _rows bigint, _bytes bigint
) RETURNS SETOF superseded
LANGUAGE plpgsql STABLE AS $$
DECLARE
    _id bigint := (SELECT id FROM workspaces WHERE name = _name);
    _change superseded;
    _is_first boolean := true;
BEGIN
    FOR _change IN
        SELECT workspace, version, clock, committed_at, table_name, key, device, op_id,
               hlc, project, payload, group_id, user_id, changed_fields
        FROM (
            SELECT workspace, version, clock, committed_at, table_name, key, device, op_id,
                   hlc, project, payload, group_id, user_id, changed_fields, true AS is_wanted
            FROM latest
            UNION ALL
            SELECT *, NOT _latest_only FROM superseded
        ) log
        WHERE is_wanted AND workspace = _id AND version > _after AND version > 0
          AND (_tables IS NULL OR table_name = ANY (_tables))
          AND (_project IS NULL OR project = _project)
        ORDER BY version
        LIMIT _rows
    LOOP
        RETURN NEXT _change;
        _bytes := _bytes - coalesce(octet_length(_change.payload), 0)
                         - coalesce(octet_length(_change.changed_fields), 0);
        EXIT WHEN _bytes < 0 AND NOT _is_first;
        _is_first := false;
    END LOOP;
END $$;

-- Removes up to `_rows` of one kind of history below a version, oldest first,
-- and counts them. The caller holds the workspace's lock.
CREATE FUNCTION expire(_id bigint, _kind text, _below bigint, _rows bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    _removed bigint;
BEGIN
    CASE _kind
    WHEN 'superseded' THEN
        DELETE FROM superseded WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM superseded WHERE workspace = _id AND version < _below
            ORDER BY version LIMIT _rows));
    WHEN 'tombstones' THEN
        DELETE FROM latest WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM latest WHERE workspace = _id AND version < _below AND payload IS NULL
            ORDER BY version LIMIT _rows));
    WHEN 'receipts' THEN
        DELETE FROM receipts WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM receipts WHERE workspace = _id AND version < _below AND version >= 0
            ORDER BY version LIMIT _rows));
    WHEN 'commits' THEN
        DELETE FROM commits WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM commits WHERE workspace = _id AND last_version < _below
            ORDER BY last_version LIMIT _rows));
    END CASE;
    GET DIAGNOSTICS _removed = ROW_COUNT;
    RETURN _removed;
END $$;

-- Each query above has one right plan, an index walk. A plan is kept for long,
-- so it must not depend on how small the tables were when it was made.
DO $$
DECLARE
    _function text;
BEGIN
    FOREACH _function IN ARRAY ARRAY[
        'lock_workspace', 'load_records', 'load_children', 'load_receipts', 'store',
        'commits_at', 'read_log', 'expire'
    ] LOOP
        EXECUTE format(
            'ALTER FUNCTION %I
                 SET search_path FROM CURRENT
                 SET plan_cache_mode = force_generic_plan
                 SET enable_seqscan = off
                 SET enable_bitmapscan = off
                 SET enable_sort = off
                 SET jit = off
                 SET work_mem = ''16MB''',
            _function);
    END LOOP;
END $$;
