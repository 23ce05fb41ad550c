-- A row is a run of events of one class, as a JSON array. `sequence` is that of its last.
CREATE TABLE audit (sequence INTEGER PRIMARY KEY, routine INTEGER NOT NULL, written_at INTEGER NOT NULL, body BLOB NOT NULL);
CREATE INDEX audit_by_age ON audit (routine, written_at, sequence);
CREATE INDEX audit_by_class ON audit (routine, sequence);
