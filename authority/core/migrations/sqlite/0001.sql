-- Times are Unix milliseconds. Bodies are JSON.

-- One row. Every writer locks it first, so revision order is commit order.
CREATE TABLE state (id INTEGER PRIMARY KEY, body BLOB NOT NULL);

CREATE TABLE log (
    revision INTEGER PRIMARY KEY,
    tag BLOB NOT NULL,
    previous_tag BLOB NOT NULL,
    kind INTEGER NOT NULL,
    target BLOB NOT NULL,
    tokens_until INTEGER NOT NULL,
    keep_until INTEGER NOT NULL,
    written_at INTEGER NOT NULL
);
CREATE INDEX log_by_target ON log (target, revision);
CREATE INDEX log_by_tokens_until ON log (tokens_until);
CREATE INDEX log_by_keep_until ON log (keep_until);

-- `subject` and `device` are hashes. `exclusive` repeats `device` for a session that shares it with nobody.
CREATE TABLE sessions (
    id BLOB PRIMARY KEY,
    subject BLOB NOT NULL,
    profile BLOB NOT NULL,
    device BLOB,
    exclusive BLOB,
    version INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    body BLOB NOT NULL
) WITHOUT ROWID;
CREATE INDEX sessions_by_subject ON sessions (subject, id);
CREATE INDEX sessions_by_device ON sessions (device, subject) WHERE device IS NOT NULL;
CREATE INDEX sessions_by_exclusive ON sessions (exclusive) WHERE exclusive IS NOT NULL;
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

CREATE TABLE records (id BLOB PRIMARY KEY, version INTEGER NOT NULL, expires_at INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX records_by_expiry ON records (expires_at);

CREATE TABLE leases (id BLOB PRIMARY KEY, acked INTEGER NOT NULL, expires_at INTEGER NOT NULL, body BLOB NOT NULL)
    WITHOUT ROWID;
