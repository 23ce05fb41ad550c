CREATE TABLE audit (sequence BIGINT PRIMARY KEY, routine BIGINT NOT NULL, written_at BIGINT NOT NULL, body BYTEA NOT NULL);
CREATE INDEX audit_by_age ON audit (routine, written_at, sequence);
CREATE INDEX audit_by_class ON audit (routine, sequence);
