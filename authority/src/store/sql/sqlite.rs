//! A connection to SQLite, whose calls block and so run on another thread.
//!
//! Changing threads costs more than most statements do. sqlx does it for each statement and each row; here the
//! writes wait for the next statement whose answer is needed, and its rows come back together.

use super::connection::Value;
use anyhow::Context;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{OpenFlags, ToSql, params_from_iter};
use std::{path::PathBuf, time::Duration};
use tokio::task::spawn_blocking;

/// `secure_delete`, since a destroyed key must not linger in a free page. With rarer checkpoints, a page that many
/// commits change is copied into the database once.
const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; \
    PRAGMA journal_size_limit = 67108864; PRAGMA wal_autocheckpoint = 8192; PRAGMA cache_size = -4096";

pub struct Sqlite {
    /// `None` once a call was abandoned.
    connection: Option<Box<rusqlite::Connection>>,
    queued: Vec<(String, Vec<Value>)>,
}

impl ToSql for Value {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(match self {
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Bytes(bytes) => bytes.as_deref().map_or(ValueRef::Null, ValueRef::Blob),
        }))
    }
}

impl Sqlite {
    pub async fn open(path: PathBuf, is_writable: bool) -> anyhow::Result<Self> {
        let opening = spawn_blocking(move || {
            let access = if is_writable { OpenFlags::SQLITE_OPEN_READ_WRITE } else { OpenFlags::SQLITE_OPEN_READ_ONLY };
            // A relative path could be taken for a URI.
            let path = std::path::absolute(path)?;
            let connection = rusqlite::Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
            connection.busy_timeout(Duration::from_secs(5))?;
            connection.set_prepared_statement_cache_capacity(super::connection::STATEMENTS);
            if is_writable {
                connection.execute_batch(SETTINGS)?;
            }
            anyhow::Ok(Box::new(connection))
        });
        Ok(Self { connection: Some(opening.await??), queued: Vec::new() })
    }

    /// The statement runs before the next query, as many times over as `values` can fill it.
    pub fn queue(&mut self, sql: String, values: Vec<Value>) {
        self.queued.push((sql, values));
    }

    /// Runs the queue, and returns every row that it gives.
    pub async fn run(&mut self) -> anyhow::Result<Vec<Vec<Value>>> {
        let queued = std::mem::take(&mut self.queued);
        self.blocking(move |connection| {
            let mut all = Vec::new();
            for (sql, values) in &queued {
                let mut statement = connection.prepare_cached(sql)?;
                let width = statement.parameter_count().max(1);
                for values in values.chunks(width).chain(values.is_empty().then_some(&[][..])) {
                    let mut rows = statement.query(params_from_iter(values))?;
                    while let Some(row) = rows.next()? {
                        let columns = 0..row.as_ref().column_count();
                        all.push(columns.map(|column| value(row.get_ref(column)?)).collect::<anyhow::Result<_>>()?);
                    }
                }
            }
            Ok(all)
        })
        .await
    }

    pub async fn script(&mut self, sql: &'static str) -> anyhow::Result<()> {
        self.run().await?;
        self.blocking(move |connection| Ok(connection.execute_batch(sql)?)).await
    }

    pub async fn close(self) {
        let _ = spawn_blocking(move || drop(self)).await;
    }

    async fn blocking<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&rusqlite::Connection) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let connection = self.connection.take().context("the connection is closed")?;
        let (outcome, connection) = spawn_blocking(move || (work(&connection), connection)).await?;
        self.connection = Some(connection);
        outcome
    }
}

fn value(given: ValueRef) -> anyhow::Result<Value> {
    Ok(match given {
        ValueRef::Integer(number) => Value::Int(number),
        other => Value::Bytes(other.as_bytes_or_null()?.map(Into::into)),
    })
}
