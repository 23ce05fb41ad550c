//! A connection to SQLite, whose calls block and so run on a thread of its own.
//!
//! Changing threads costs more than most statements do. sqlx does it for each statement and each
//! row; here the writes wait for the next statement whose answer is needed, and its rows come back
//! together.

use super::value::Value;
use anyhow::Context;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{OpenFlags, ToSql, params_from_iter};
use std::{path::PathBuf, sync::mpsc, time::Duration};
use tokio::sync::oneshot;

/// `secure_delete`, since a destroyed key must not linger in a free page. Calls wait for a
/// checkpoint, so each is kept short.
const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; \
    PRAGMA journal_size_limit = 67108864; PRAGMA wal_autocheckpoint = 768; PRAGMA cache_size = -4096";

type Job = Box<dyn FnOnce(&rusqlite::Connection) + Send>;

/// Dropping it rolls back, once the call that is under way has ended.
pub struct Sqlite {
    jobs: mpsc::Sender<Job>,
    closed: oneshot::Receiver<()>,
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
        let (jobs, waiting) = mpsc::channel::<Job>();
        let (report, opened) = oneshot::channel();
        let (close, closed) = oneshot::channel();
        std::thread::Builder::new()
            .name("sqlite".into())
            .spawn(move || {
                match connect(path, is_writable) {
                    Ok(connection) => {
                        let _ = report.send(Ok(()));
                        for job in waiting.iter() {
                            job(&connection);
                        }
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
                let _ = close.send(());
            })?;
        opened.await?.map(|()| Self {
            jobs,
            closed,
            queued: Vec::new(),
        })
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
                for values in values
                    .chunks(width)
                    .chain(values.is_empty().then_some(&[][..]))
                {
                    let mut rows = statement.query(params_from_iter(values))?;
                    while let Some(row) = rows.next()? {
                        let columns = 0..row.as_ref().column_count();
                        all.push(
                            columns
                                .map(|column| value(row.get_ref(column)?))
                                .collect::<anyhow::Result<_>>()?,
                        );
                    }
                }
            }
            Ok(all)
        })
        .await
    }

    pub async fn script(&mut self, sql: &'static str) -> anyhow::Result<()> {
        self.run().await?;
        self.blocking(move |connection| Ok(connection.execute_batch(sql)?))
            .await
    }

    pub async fn close(self) {
        drop(self.jobs);
        let _ = self.closed.await;
    }

    async fn blocking<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&rusqlite::Connection) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, outcome) = oneshot::channel();
        // If the thread has gone, the reply is dropped with the job.
        let _ = self
            .jobs
            .send(Box::new(|connection| drop(reply.send(work(connection)))));
        outcome.await.context("the connection is closed")?
    }
}

fn connect(path: PathBuf, is_writable: bool) -> anyhow::Result<rusqlite::Connection> {
    let access = if is_writable {
        OpenFlags::SQLITE_OPEN_READ_WRITE
    } else {
        OpenFlags::SQLITE_OPEN_READ_ONLY
    };
    // A relative path could be taken for a URI.
    let connection = rusqlite::Connection::open_with_flags(
        std::path::absolute(path)?,
        access | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(Duration::from_secs(5))?;
    connection.set_prepared_statement_cache_capacity(super::value::STATEMENTS);
    if is_writable {
        connection.execute_batch(SETTINGS)?;
    }
    add_text_functions(&connection)?;
    Ok(connection)
}

/// PostgreSQL gets the same two from a migration, which says why.
fn add_text_functions(connection: &rusqlite::Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    connection.create_scalar_function("countersign_text", 1, flags, |call| {
        let bytes: Vec<u8> = call.get(0)?;
        String::from_utf8(bytes).map_err(|error| rusqlite::Error::UserFunctionError(error.into()))
    })?;
    connection.create_scalar_function("countersign_bytes", 1, flags, |call| {
        Ok(call.get::<String>(0)?.into_bytes())
    })
}

fn value(given: ValueRef) -> anyhow::Result<Value> {
    Ok(match given {
        ValueRef::Integer(number) => Value::Int(number),
        other => Value::Bytes(other.as_bytes_or_null()?.map(Into::into)),
    })
}
