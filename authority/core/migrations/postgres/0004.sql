-- The tables change as on SQLite, whose migration describes them.
ALTER TABLE state RENAME COLUMN body TO ledger;
ALTER TABLE state ADD COLUMN oldest_writer BIGINT NOT NULL DEFAULT 4;

ALTER TABLE leases ADD COLUMN duration BIGINT NOT NULL DEFAULT 612000000, ADD COLUMN cohort BIGINT NOT NULL DEFAULT 0;

-- `pg_restore --clean` of an older backup leaves what follows in place, so making it again must not fail.
-- With the prefix, no other program's table is dropped.
DROP TABLE IF EXISTS countersign_cohorts;
CREATE TABLE countersign_cohorts (
    id BIGINT PRIMARY KEY,
    version BIGINT NOT NULL,
    acked BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    duration BIGINT NOT NULL
);
CREATE SEQUENCE IF NOT EXISTS countersign_pulse;

-- The server's timeline, or 0 where it does not tell. Fails on a standby, and on a primary that has been replaced.
CREATE OR REPLACE FUNCTION countersign_timeline(newest_seen BIGINT) RETURNS BIGINT STABLE LANGUAGE plpgsql AS $$
DECLARE
    timeline BIGINT := 0;
BEGIN
    IF current_setting('transaction_read_only')::boolean THEN
        RAISE 'the server is a standby, or is read-only';
    END IF;
    IF newest_seen > 0 THEN
        timeline := ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint;
    END IF;
    IF timeline < newest_seen THEN
        RAISE 'the server is on timeline %, and a primary on timeline % has replaced it', timeline, newest_seen;
    END IF;
    RETURN timeline;
END $$;

-- Where commits wait for a standby, makes this statement wait too. A primary whose standby was promoted never answers.
CREATE OR REPLACE FUNCTION countersign_await_standby(replica BIGINT) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('synchronous_standby_names') = '' THEN
        RETURN;
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    -- A commit that waits does not notice its client leave. With this lock, each replica leaves at most one behind.
    PERFORM set_config('lock_timeout', '2s', true);
    PERFORM pg_advisory_xact_lock(replica);
    -- It is written to the WAL, and leaves no dead row.
    PERFORM setval('countersign_pulse', 1);
END $$;
