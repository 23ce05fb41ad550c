-- With no index to change and room on its page, a refresh is a heap-only update.
ALTER TABLE sessions ADD COLUMN due_at BIGINT NOT NULL DEFAULT 0, SET (fillfactor = 85);
DROP INDEX sessions_by_expiry;
CREATE INDEX sessions_by_due ON sessions (due_at);
