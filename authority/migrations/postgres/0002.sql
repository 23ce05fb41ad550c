CREATE TABLE audit (sequence BIGINT PRIMARY KEY, routine BIGINT NOT NULL, written_at BIGINT NOT NULL, body BYTEA NOT NULL);
CREATE INDEX audit_by_age ON audit (routine, written_at, sequence);
CREATE INDEX audit_of_security ON audit (sequence) WHERE routine = 0;
