-- Only a write to the log locks the row of `state`. Programs that count on every writer doing so are shut out.
UPDATE state SET oldest_writer = 6;

-- Each row of `audit` takes room for 128 events. `pg_restore --clean` of an older backup leaves the sequence in place.
DROP SEQUENCE IF EXISTS countersign_events;
CREATE SEQUENCE countersign_events INCREMENT 128 MINVALUE 0;
SELECT setval('countersign_events', COALESCE(MAX(sequence), 0)) FROM audit;

-- Events are numbered above `used` from now on. The lock keeps two callers from setting the sequence back.
CREATE OR REPLACE FUNCTION countersign_skip_events(used BIGINT) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF (SELECT last_value FROM countersign_events) < used THEN
        PERFORM pg_advisory_xact_lock(4);
        PERFORM setval('countersign_events', used) FROM countersign_events WHERE last_value < used;
    END IF;
END $$;

-- Rows may commit in another order than their numbers'. Until its commit, a writer holds a lock that is named after a
-- number below its own. Nobody waits for that lock; readers look for it.
CREATE OR REPLACE FUNCTION countersign_add_events(classes BIGINT[], bodies BYTEA[], store_time BIGINT)
RETURNS void LANGUAGE plpgsql SET enable_seqscan = off AS $$
BEGIN
    -- Logical replication copies the rows, and not the sequence.
    PERFORM countersign_skip_events((SELECT sequence FROM audit ORDER BY sequence DESC LIMIT 1));
    PERFORM pg_advisory_xact_lock_shared((last_value >> 32)::int, last_value::bit(32)::int) FROM countersign_events;
    INSERT INTO audit (sequence, routine, written_at, body)
        SELECT nextval('countersign_events'), run.class, store_time, run.body
        FROM unnest(classes, bodies) AS run (class, body);
END $$;

-- No event that has been numbered, and has yet to be committed, has this sequence or a lower one.
-- Another program's advisory locks are not counted, as it has no lock on the sequence.
CREATE OR REPLACE FUNCTION countersign_settled_events(newest BIGINT) RETURNS BIGINT LANGUAGE sql AS $$
    WITH held AS (
        SELECT * FROM pg_locks WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
    )
    SELECT LEAST(newest, MIN(classid::bigint << 32 | objid::bigint)) FROM held
    WHERE locktype = 'advisory' AND objsubid = 2 AND mode = 'ShareLock' AND virtualtransaction IN (
        SELECT virtualtransaction FROM held WHERE relation = 'countersign_events'::regclass)
$$;

-- The sessions of a group. `groups.rs` says how one is named.
CREATE OR REPLACE FUNCTION countersign_members(named BYTEA) RETURNS TABLE (id BYTEA, body BYTEA) STABLE LANGUAGE sql AS $$
    SELECT id, body FROM sessions WHERE get_byte(named, 0) = ascii('u') AND subject = substr(named, 2)
    UNION ALL
    SELECT id, body FROM sessions WHERE get_byte(named, 0) = ascii('d') AND device = substr(named, 2)
    UNION ALL
    SELECT id, body FROM sessions WHERE get_byte(named, 0) = ascii('x') AND exclusive = substr(named, 2)
    UNION ALL
    SELECT id, body FROM sessions
    WHERE get_byte(named, 0) = ascii('h') AND device = substr(named, 2, 16) AND subject = substr(named, 18)
    UNION ALL
    SELECT id, body FROM sessions
    WHERE get_byte(named, 0) = ascii('p') AND subject = substr(named, 2, 16) AND profile = substr(named, 18)
$$;

-- A whole transaction for logins and refreshes, which waits for no lock of another's. Changes are known by number.
-- It writes nothing unless it returns no change as `busy` or among `conflicts`, and the caller's version is allowed.
CREATE OR REPLACE FUNCTION countersign_commit(
    newest_timeline BIGINT, own_version BIGINT, frozen_time BIGINT,
    lock_changes BIGINT[], lock_keys BIGINT[], lock_is_shared BIGINT[],
    expected_changes BIGINT[], expected_ids BYTEA[], expected_versions BIGINT[],
    group_changes BIGINT[], group_names BYTEA[], known_changes BIGINT[], known_ids BYTEA[],
    ids BYTEA[], subjects BYTEA[], profiles BYTEA[], devices BYTEA[], exclusives BYTEA[],
    versions BIGINT[], expiries BIGINT[], bodies BYTEA[], due_times BIGINT[],
    discarded_ids BYTEA[],
    record_ids BYTEA[], record_versions BIGINT[], record_expiries BIGINT[], record_bodies BYTEA[],
    event_classes BIGINT[], event_bodies BYTEA[],
    OUT oldest_version BIGINT, OUT seen_ledger BYTEA, OUT busy BIGINT[], OUT conflicts BIGINT[]
) LANGUAGE plpgsql
-- Plans are kept, and one that was made while a table was small must not scan it.
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off
AS $$
BEGIN
    PERFORM countersign_timeline(newest_timeline);
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE 'each statement must see what was committed before it, and this transaction would not';
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    SELECT oldest_writer, ledger INTO STRICT oldest_version, seen_ledger FROM state;
    busy := '{}';
    conflicts := '{}';
    IF oldest_version > own_version THEN
        RETURN;
    END IF;

    IF cardinality(lock_keys) > 0 THEN
        busy := ARRAY(
            SELECT wanted.change FROM unnest(lock_changes, lock_keys, lock_is_shared) AS wanted (change, key, is_shared)
            WHERE NOT CASE WHEN is_shared = 1 THEN pg_try_advisory_xact_lock_shared(key)
                ELSE pg_try_advisory_xact_lock(key) END);
        conflicts := ARRAY(
            SELECT asked.change FROM unnest(group_changes, group_names) AS asked (change, named), LATERAL (
                SELECT FROM countersign_members(named) AS member
                WHERE (asked.change, member.id) NOT IN (SELECT * FROM unnest(known_changes, known_ids)) LIMIT 1
            ) AS stranger);
    END IF;
    IF cardinality(expected_ids) > 0 THEN
        SELECT busy || array_agg(change) FILTER (WHERE is_there), conflicts || array_agg(change) FILTER (WHERE NOT is_there)
        INTO busy, conflicts
        FROM (
            SELECT expected.change,
                (SELECT version FROM sessions WHERE id = expected.id) IS NOT DISTINCT FROM expected.version AS is_there
            FROM unnest(expected_changes, expected_ids, expected_versions) AS expected (change, id, version)
            WHERE (SELECT version FROM sessions WHERE id = expected.id FOR UPDATE SKIP LOCKED)
                IS DISTINCT FROM expected.version
            OFFSET 0
        ) AS not_held;
    END IF;
    IF cardinality(busy) + cardinality(conflicts) > 0 THEN
        RETURN;
    END IF;

    IF cardinality(ids) > 0 THEN
        INSERT INTO sessions (id, subject, profile, device, exclusive, version, expires_at, body, due_at)
            SELECT * FROM unnest(ids, subjects, profiles, devices, exclusives, versions, expiries, bodies, due_times)
            ON CONFLICT (id) DO UPDATE SET version = excluded.version, expires_at = excluded.expires_at, body = excluded.body;
    END IF;
    IF cardinality(discarded_ids) > 0 THEN
        DELETE FROM sessions WHERE id = ANY (discarded_ids);
    END IF;
    IF cardinality(record_ids) > 0 THEN
        INSERT INTO records (id, version, expires_at, body)
            SELECT * FROM unnest(record_ids, record_versions, record_expiries, record_bodies);
    END IF;
    IF cardinality(event_classes) > 0 THEN
        PERFORM countersign_add_events(event_classes, event_bodies,
            COALESCE(NULLIF(frozen_time, 0), (extract(epoch FROM clock_timestamp()) * 1000)::bigint));
    END IF;
END $$;
