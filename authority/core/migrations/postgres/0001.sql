-- The same tables as on SQLite, whose migration describes them.

CREATE TABLE state (id BIGINT PRIMARY KEY, body BYTEA NOT NULL);

CREATE TABLE log (
    revision BIGINT PRIMARY KEY,
    tag BYTEA NOT NULL,
    previous_tag BYTEA NOT NULL,
    kind BIGINT NOT NULL,
    target BYTEA NOT NULL,
    tokens_until BIGINT NOT NULL,
    keep_until BIGINT NOT NULL,
    written_at BIGINT NOT NULL
);
CREATE INDEX log_by_target ON log (target, revision);
CREATE INDEX log_by_tokens_until ON log (tokens_until);
CREATE INDEX log_by_keep_until ON log (keep_until);

CREATE TABLE sessions (
    id BYTEA PRIMARY KEY,
    subject BYTEA NOT NULL,
    profile BYTEA NOT NULL,
    device BYTEA,
    exclusive BYTEA,
    version BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    body BYTEA NOT NULL
);
CREATE INDEX sessions_by_subject ON sessions (subject, id);
CREATE INDEX sessions_by_device ON sessions (device, subject) WHERE device IS NOT NULL;
CREATE INDEX sessions_by_exclusive ON sessions (exclusive) WHERE exclusive IS NOT NULL;
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

CREATE TABLE records (id BYTEA PRIMARY KEY, version BIGINT NOT NULL, expires_at BIGINT NOT NULL, body BYTEA NOT NULL);
CREATE INDEX records_by_expiry ON records (expires_at);

CREATE TABLE leases (id BYTEA PRIMARY KEY, acked BIGINT NOT NULL, expires_at BIGINT NOT NULL, body BYTEA NOT NULL);
