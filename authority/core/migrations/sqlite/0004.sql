-- Programs of schema 3 do not know `oldest_writer`. They read `body` before all else, so renaming it shuts them out.
ALTER TABLE state RENAME COLUMN body TO ledger;
ALTER TABLE state ADD COLUMN oldest_writer INTEGER NOT NULL DEFAULT 4;
-- On which run of the kernel the store was last opened. PostgreSQL has no such column.
ALTER TABLE state ADD COLUMN boot BLOB;

-- `duration` is the longest that the lease was granted for. The default is above any that can be configured.
ALTER TABLE leases ADD COLUMN duration INTEGER NOT NULL DEFAULT 612000000;
-- A lease has the `acked` and the `expires_at` of its cohort, where those are higher than its own. 0 is none.
ALTER TABLE leases ADD COLUMN cohort INTEGER NOT NULL DEFAULT 0;

CREATE TABLE countersign_cohorts (
    id INTEGER PRIMARY KEY,
    version INTEGER NOT NULL,
    acked INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    duration INTEGER NOT NULL
);
