-- Format 1: working with the application's own tables.

-- Whoever holds the lock on this table is the capture worker. Unlike an advisory
-- lock, it can be taken before a transaction's snapshot is.
CREATE TABLE capture_lock ();

-- The publication is named as the schema is. Slots are shared by all databases.
CREATE FUNCTION slot_name() RETURNS text
LANGUAGE sql STABLE SET search_path FROM CURRENT AS $$
    SELECT current_schema() || '_' || oid FROM pg_database WHERE datname = current_database()
$$;

-- A table as JSON, or NULL if there is none.
CREATE FUNCTION describe_table(_table oid, _publication text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN (
        SELECT json_build_object(
            'oid', c.oid::bigint,
            'name', c.oid::regclass::text,
            'role', quote_ident(current_user),
            'sync_role', quote_ident(left(current_user, 58) || '_sync'),
            'kind', c.relkind,
            'is_logged', c.relpersistence = 'p',
            'identity', c.relreplident,
            'server_version', current_setting('server_version_num')::integer / 10000,
            'heirs', ARRAY(
                SELECT inhrelid::regclass::text FROM pg_inherits
                WHERE inhparent = c.oid AND c.relkind = 'r' ORDER BY 1),
            'hides_rows', row_security_active(c.oid),
            'missing_privileges', ARRAY(
                SELECT p FROM unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS p
                WHERE NOT has_table_privilege(c.oid, p)),
            'columns', ARRAY(
                SELECT json_build_object(
                    'name', a.attname,
                    'sql', quote_ident(a.attname),
                    'sql_type', format_type(a.atttypid, a.atttypmod),
                    'base_type', format_type(coalesce(nullif(t.typbasetype, 0), t.oid), NULL),
                    'closed_sequences', ARRAY(
                        SELECT s.seqrelid::regclass::text
                        FROM pg_attrdef d
                        JOIN pg_depend uses ON uses.classid = 'pg_attrdef'::regclass
                         AND uses.objid = d.oid AND uses.refclassid = 'pg_class'::regclass
                        JOIN pg_sequence s ON s.seqrelid = uses.refobjid
                        WHERE d.adrelid = c.oid AND d.adnum = a.attnum
                          AND NOT has_sequence_privilege(s.seqrelid, 'USAGE, UPDATE')),
                    'is_computed', a.attgenerated <> '',
                    'compares_loosely', EXISTS (
                        SELECT FROM pg_collation
                        WHERE oid = a.attcollation AND NOT collisdeterministic),
                    'is_assigned', a.attidentity = 'a')
                FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid
                WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
                ORDER BY a.attnum),
            'unique', ARRAY(
                SELECT json_build_object(
                    'sql', (SELECT quote_ident(relname) FROM pg_class WHERE oid = i.indexrelid),
                    'is_identity', CASE c.relreplident
                        WHEN 'd' THEN i.indisprimary AND i.indimmediate
                        WHEN 'i' THEN i.indisreplident
                        ELSE false END,
                    'columns', ARRAY(
                        SELECT a.attname
                        FROM unnest(i.indkey) WITH ORDINALITY AS k (attnum, n)
                        JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = k.attnum
                        WHERE k.n <= i.indnkeyatts
                        ORDER BY k.n))
                FROM pg_index i
                WHERE i.indrelid = c.oid AND i.indisunique AND i.indisvalid
                  AND i.indpred IS NULL AND i.indexprs IS NULL
                ORDER BY i.indexrelid),
            'published_as', (
                SELECT r.oid::bigint
                FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
                WHERE r.prrelid = c.oid AND p.pubname = _publication),
            'files', c.relfilenode::bigint || ARRAY(
                SELECT part.relfilenode::bigint
                FROM pg_partition_tree(c.oid) tree JOIN pg_class part ON part.oid = tree.relid
                WHERE c.relkind = 'p'
                ORDER BY part.oid))
        FROM pg_class c
        WHERE c.oid = _table
    );
END $$;

-- A row as devices get it, or NULL if that is longer than `_bytes`. The settings
-- make every session spell a value the same way.
CREATE FUNCTION row_json(_row record, _bytes bigint) RETURNS text
LANGUAGE plpgsql STABLE
SET TimeZone = 'UTC'
SET DateStyle = 'ISO, MDY'
SET IntervalStyle = iso_8601
SET bytea_output = hex
SET extra_float_digits = 1
AS $$
DECLARE
    _json text := to_json(_row);
BEGIN
    RETURN CASE WHEN octet_length(_json) <= _bytes THEN _json END;
END $$;

-- Runs steps in order. Step n is the statement `_statements[_which[n]]`, with the
-- key, the workspace and the values as $1, $2 and $3. Adjacent steps of one unit
-- stand or fall together. Gives a row for each step that ran or failed.
--
-- It keeps the caller's search path, which the application's triggers rely on.
CREATE FUNCTION write_rows(
    _statements text[], _which integer[], _units integer[],
    _workspace text, _keys text[], _values text[], _check_deferred boolean
) RETURNS TABLE (step integer, row_count bigint, stored text, failure text)
LANGUAGE plpgsql AS $$
DECLARE
    _next integer := 1;
    _unit integer;
BEGIN
    WHILE _next <= cardinality(_keys) LOOP
        _unit := _units[_next];
        failure := NULL;
        BEGIN
            IF _check_deferred THEN
                SET CONSTRAINTS ALL DEFERRED;
            END IF;
            WHILE _units[_next] = _unit LOOP
                step := _next;
                EXECUTE _statements[_which[step]] INTO stored
                USING _keys[step], _workspace, _values[step];
                GET DIAGNOSTICS row_count = ROW_COUNT;
                RETURN NEXT;
                _next := _next + 1;
            END LOOP;
            IF _check_deferred THEN
                SET CONSTRAINTS ALL IMMEDIATE;
            END IF;
        EXCEPTION WHEN OTHERS OR assert_failure THEN
            -- Locks, resources and broken SQL are not the fault of the write. But types
            -- call a malformed value a syntax error or give no code, and triggers
            -- use 55000 for a row in the wrong state.
            IF left(SQLSTATE, 2) IN ('08', '25', '40', '42', '53', '55', '57', '58', 'XX')
               AND SQLSTATE NOT IN ('42501', '428C9', '42601', '42602', '42622', '55000', 'XX000') THEN
                RAISE;
            END IF;
            -- Without the detail, which shows hidden columns and others' rows.
            failure := SQLERRM;
            RETURN NEXT;
            WHILE _units[_next] = _unit LOOP
                _next := _next + 1;
            END LOOP;
        END;
    END LOOP;
END $$;

-- Brings `attached_rows` up to date, and says whether that changed it.
CREATE FUNCTION mark_rows(
    _workspace text, _tables text[], _keys text[], _exist boolean[], _problems text[]
) RETURNS boolean
LANGUAGE plpgsql
SET search_path FROM CURRENT SET enable_seqscan = off SET jit = off AS $$
DECLARE
    _mark record;
    _changed boolean := false;
BEGIN
    FOR _mark IN
        SELECT m.*
        FROM unnest(_tables, _keys, _exist, _problems) AS m (table_name, key, does_exist, problem)
        LEFT JOIN LATERAL (
            SELECT problem, true AS is_known FROM attached_rows
            WHERE table_name = m.table_name AND key = m.key AND workspace = _workspace
            LIMIT 1
        ) old ON true
        WHERE m.does_exist <> (old.is_known IS TRUE) OR m.problem IS DISTINCT FROM old.problem
    LOOP
        _changed := true;
        IF _mark.does_exist THEN
            INSERT INTO attached_rows VALUES (_mark.table_name, _mark.key, _workspace, _mark.problem)
            ON CONFLICT (table_name, key, workspace) DO UPDATE SET problem = excluded.problem;
        ELSE
            DELETE FROM attached_rows
            WHERE table_name = _mark.table_name AND key = _mark.key AND workspace = _workspace;
        END IF;
    END LOOP;
    RETURN _changed;
END $$;

-- For operators: stops syncing a table with its records. Both stay as they are.
-- With the last table go the publication and the replication slot.
CREATE FUNCTION detach(_table_name text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    _table regclass;
BEGIN
    LOCK TABLE capture_lock IN EXCLUSIVE MODE;
    DELETE FROM attachments WHERE table_name = _table_name
    RETURNING to_regclass(definition::json ->> 'table') INTO _table;
    IF NOT FOUND THEN
        RAISE EXCEPTION 'no table is attached as %', _table_name;
    END IF;
    UPDATE attached_rows SET problem = NULL WHERE table_name = _table_name AND problem IS NOT NULL;

    IF NOT EXISTS (SELECT FROM attachments) THEN
        EXECUTE format('DROP PUBLICATION IF EXISTS %I', current_schema());
        PERFORM pg_drop_replication_slot(s.slot_name)
        FROM pg_replication_slots s WHERE s.slot_name = slot_name();
    ELSIF describe_table(_table, current_schema())::json ->> 'published_as' IS NOT NULL THEN
        EXECUTE format('ALTER PUBLICATION %I DROP TABLE %s', current_schema(), _table);
    END IF;
END $$;

-- For operators: accepts a definition that start-up refused, as its message spells
-- it. The table stays attached throughout, so that no write misses its row.
CREATE FUNCTION redefine(_table_name text, _definition json) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    _old regclass;
BEGIN
    LOCK TABLE capture_lock IN EXCLUSIVE MODE;
    SELECT to_regclass(definition::json ->> 'table') INTO _old
    FROM attachments WHERE table_name = _table_name;
    IF NOT FOUND THEN
        RAISE EXCEPTION 'no table is attached as %', _table_name;
    END IF;
    UPDATE attachments SET definition = _definition, shape = NULL WHERE table_name = _table_name;

    IF _old <> to_regclass(_definition ->> 'table')
       AND describe_table(_old, current_schema())::json ->> 'published_as' IS NOT NULL THEN
        EXECUTE format('ALTER PUBLICATION %I DROP TABLE %s', current_schema(), _old);
    END IF;
END $$;
