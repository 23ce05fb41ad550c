-- Without a rowid, whole rows fill the tree's inner pages, and it grows twice as deep.
-- `due_at` is when a sweep next looks at the row. A refresh leaves it, and so changes no index.
CREATE TABLE new_sessions (
    id BLOB NOT NULL UNIQUE,
    subject BLOB NOT NULL,
    profile BLOB NOT NULL,
    device BLOB,
    exclusive BLOB,
    version INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    due_at INTEGER NOT NULL,
    body BLOB NOT NULL
);
INSERT INTO new_sessions
    SELECT id, subject, profile, device, exclusive, version, expires_at, expires_at, body FROM sessions;
DROP TABLE sessions;
ALTER TABLE new_sessions RENAME TO sessions;
CREATE INDEX sessions_by_subject ON sessions (subject, id);
CREATE INDEX sessions_by_device ON sessions (device, subject) WHERE device IS NOT NULL;
CREATE INDEX sessions_by_exclusive ON sessions (exclusive) WHERE exclusive IS NOT NULL;
CREATE INDEX sessions_by_due ON sessions (due_at);
