//! Whole stores on the move: a copy of a SQLite file, and SQLite into PostgreSQL.

use super::connection::{Connection, Value};
use super::{SqlStore, audit, leases, rows, sqlite::Sqlite, state};
use anyhow::{Context, ensure};
use std::{path::Path, sync::Arc};

/// Rows read and written at a time. A record may be 64 KiB.
const PAGE: usize = 512;

/// Each table but `state`: its name, its columns with the key first, and which of them are integers.
const TABLES: [(&str, &str, &[usize]); 6] = [
    ("records", "id, version, expires_at, body", &[1, 2]),
    ("log", rows::ENTRY, &[0, 3, 5, 6, 7]),
    ("sessions", rows::SESSION, &[5, 6, 8]),
    ("audit", audit::COLUMNS, &[0, 1, 2]),
    ("leases", leases::LEASE_COLUMNS, &[1, 2, 3, 4]),
    ("countersign_cohorts", leases::COHORT_COLUMNS, &[0, 1, 2, 3, 4]),
];

/// Writes a consistent copy of a store, which may be in use, into an empty file. The source is only read.
pub async fn copy_sqlite(source: &Path, target: &Path) -> anyhow::Result<()> {
    let mut connection = Connection::Sqlite(Sqlite::open(source.into(), false).await?);
    let keys = connection.query("SELECT 1 FROM records, countersign_schema LIMIT 1", &[]).await;
    ensure!(!keys.context("it is not a Countersign store, or is damaged")?.is_empty(), "the store is empty");
    let target = std::path::absolute(target)?.into_os_string().into_encoded_bytes();
    connection.query("VACUUM INTO CAST(? AS TEXT)", &[target.into()]).await?;
    connection.close().await;
    Ok(())
}

impl SqlStore {
    /// Copies everything into an empty store, in one transaction. Nothing else may write to this one meanwhile.
    ///
    /// `progress` is told a table, how many of its rows are done, and how many it has.
    pub async fn copy_into(&self, target: &Self, mut progress: impl FnMut(&str, u64, u64)) -> anyhow::Result<()> {
        let (mut from, mut to) = (self.database.connect().await?, target.database.connect().await?);
        let mut ledger = Arc::unwrap_or_clone(self.database.lock_state(&mut from).await?.ledger);
        to.begin().await?;
        if to.is_postgres() {
            to.script("SET LOCAL idle_in_transaction_session_timeout = '10min'").await?;
        }
        let now = target.database.lock_state(&mut to).await?.reading.store_time();
        let is_empty = to.query("SELECT version FROM records LIMIT 1", &[]).await?.is_empty();
        ensure!(is_empty, "the target database holds a Countersign store already; name an empty one");

        for (table, columns, integers) in TABLES {
            let (key, width) = (columns.split(',').next().unwrap_or_default(), columns.split(',').count());
            let count = from.query(&format!("SELECT count(*) FROM {table}"), &[]).await?;
            let (total, mut done) = (count.first().map_or(Ok(0), |row| row.int(0))?.unsigned_abs(), 0);
            let mut after = if integers.contains(&0) { Value::Int(-1) } else { Vec::new().into() };
            loop {
                progress(table, done, total);
                let sql = format!("SELECT {columns} FROM {table} WHERE {key} > ? ORDER BY {key} LIMIT {PAGE}");
                let mut values = Vec::new();
                for row in from.query(&sql, &[after]).await? {
                    for column in 0..width {
                        let is_integer = integers.contains(&column);
                        values.push(if is_integer {
                            Value::Int(row.int(column)?)
                        } else {
                            Value::Bytes(row.optional_bytes(column)?.map(Into::into))
                        });
                    }
                }
                let Some(last) = values.len().checked_sub(width) else { break };
                to.query_many(&format!("INSERT INTO {table} ({columns}) VALUES {{}}"), width, &values).await?;
                (after, done) = (values[last].clone(), done + (values.len() / width) as u64);
            }
        }
        // The two clocks may differ, and the old store may yet be started by mistake.
        let leap = rows::entry_values(&ledger.leap(0, now));
        to.query_many(&format!("INSERT INTO log ({}) VALUES {{}}", rows::ENTRY), leap.len(), &leap).await?;
        state::write(&mut to, &ledger).await?;
        to.commit().await?;
        from.close().await;
        to.close().await;
        Ok(())
    }
}
