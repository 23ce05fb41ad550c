//! Connections, statements and rows.
//!
//! Connections are pooled here because sqlx's pool pings each one that comes back, which doubles the cost of a read.

use crate::store::{Error, Result};
use anyhow::{Context, anyhow};
use countersign_shared::clock::{Clock, Time};
use countersign_shared::{ids::SessionId, ids::Tag, revocation::Target};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteRow, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection as _, Row as _, SqliteConnection};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::{path::Path, time::Duration};
use tokio::sync::Semaphore;

const READERS: usize = 4;
/// How long a read or a transaction may take, its wait for a connection included.
const TIMEOUT: Duration = Duration::from_secs(20);
/// The most rows in one statement.
const CHUNK: usize = 256;
/// Each statement is prepared for a score of row counts.
const STATEMENTS: usize = 512;

#[derive(Clone, Debug)]
pub enum Value {
    Int(i64),
    Bytes(Option<Vec<u8>>),
}

macro_rules! values {
    ($($name:ident: $type:ty => $value:expr,)*) => {
        $(impl From<$type> for Value {
            fn from($name: $type) -> Self {
                $value
            }
        })*
    };
}

values! {
    number: u64 => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    number: usize => Self::Int(number.try_into().unwrap_or(i64::MAX)),
    time: Time => Self::Int(time.0),
    bytes: Vec<u8> => Self::Bytes(Some(bytes)),
    text: &str => text.as_bytes().to_vec().into(),
    id: SessionId => id.0.to_vec().into(),
    tag: Tag => tag.0.to_vec().into(),
    target: Target => target.0.to_vec().into(),
    target: Option<Target> => Self::Bytes(target.map(|target| target.0.to_vec())),
}

pub struct Row(SqliteRow);

impl Row {
    pub fn int(&self, column: usize) -> anyhow::Result<i64> {
        Ok(self.0.try_get(column)?)
    }

    pub fn bytes(&self, column: usize) -> anyhow::Result<&[u8]> {
        Ok(self.0.try_get(column)?)
    }
}

pub struct Connection(SqliteConnection);

impl Connection {
    /// `sql` is always our own text; what callers send goes in `values`.
    pub async fn query(&mut self, sql: &str, values: &[Value]) -> anyhow::Result<Vec<Row>> {
        let query = values.iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, value| match value {
            Value::Int(number) => query.bind(*number),
            Value::Bytes(bytes) => query.bind(bytes.as_deref()),
        });
        Ok(query.fetch_all(&mut self.0).await?.into_iter().map(Row).collect())
    }

    /// Runs `sql` with its `{}` replaced by a list of `values`, or of tuples if `width` is above one.
    pub async fn query_many(&mut self, sql: &str, width: usize, mut values: &[Value]) -> anyhow::Result<Vec<Row>> {
        let tuple = if width == 1 { "?".into() } else { format!("({})", vec!["?"; width].join(",")) };
        let mut rows = Vec::new();
        while values.len() >= width {
            // Few distinct counts, so that statements stay prepared.
            let count = match values.len() / width {
                few @ ..=16 => few,
                many => 1 << many.min(CHUNK).ilog2(),
            };
            let (chunk, rest) = values.split_at(count * width);
            rows.extend(self.query(&sql.replacen("{}", &vec![tuple.as_str(); count].join(","), 1), chunk).await?);
            values = rest;
        }
        Ok(rows)
    }

    /// Runs statements that take no values.
    pub async fn script(&mut self, sql: &'static str) -> anyhow::Result<()> {
        sqlx::raw_sql(sql).execute(&mut self.0).await?;
        Ok(())
    }

    pub async fn begin(&mut self) -> anyhow::Result<()> {
        self.query("BEGIN IMMEDIATE", &[]).await.map(drop)
    }

    pub async fn commit(&mut self) -> anyhow::Result<()> {
        self.query("COMMIT", &[]).await.map(drop)
    }

    pub async fn close(self) {
        let _ = self.0.close().await;
    }
}

pub struct Database {
    options: SqliteConnectOptions,
    pub clock: Clock,
    idle: Mutex<Vec<Connection>>,
    readers: Semaphore,
    /// The uptime of the last logged failure.
    complained: AtomicI64,
}

impl Database {
    pub fn sqlite(path: &Path, clock: Clock) -> anyhow::Result<Self> {
        // SQLite gives its side files the mode of this one. An existing file is left unopened, since closing any
        // descriptor of it would drop this process's locks.
        if !path.exists() {
            crate::data_dir::private_file(path).with_context(|| format!("cannot write {}", path.display()))?;
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(5))
            .statement_cache_capacity(STATEMENTS)
            // A destroyed key must not linger in a free page.
            .pragma("secure_delete", "on")
            .pragma("journal_size_limit", "67108864")
            .disable_statement_logging();
        let complained = AtomicI64::new(i64::MIN);
        Ok(Self { options, clock, idle: Mutex::default(), readers: Semaphore::new(READERS), complained })
    }

    pub async fn connect(&self) -> anyhow::Result<Connection> {
        Ok(Connection(self.options.connect().await?))
    }

    pub async fn read<T>(&self, sql: &str, values: &[Value], parse: fn(&Row) -> anyhow::Result<T>) -> Result<Vec<T>> {
        self.read_with(sql, values, false, parse).await
    }

    /// Like [`Connection::query_many`], for a list of single values.
    pub async fn read_many<T>(
        &self,
        sql: &str,
        values: &[Value],
        parse: fn(&Row) -> anyhow::Result<T>,
    ) -> Result<Vec<T>> {
        if values.is_empty() { Ok(Vec::new()) } else { self.read_with(sql, values, true, parse).await }
    }

    async fn read_with<T>(
        &self,
        sql: &str,
        values: &[Value],
        many: bool,
        parse: fn(&Row) -> anyhow::Result<T>,
    ) -> Result<Vec<T>> {
        self.attempt(async {
            let _place = self.readers.acquire().await?;
            // A connection goes back only after a whole, good read.
            let idle = self.idle().pop();
            let mut connection = match idle {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let rows =
                if many { connection.query_many(sql, 1, values).await } else { connection.query(sql, values).await }?;
            self.idle().push(connection);
            rows.iter().map(parse).collect()
        })
        .await
    }

    /// Bounds the time of some work, and logs its failure, at most once a second.
    pub async fn attempt<T>(&self, work: impl Future<Output = anyhow::Result<T>>) -> Result<T> {
        let outcome = tokio::time::timeout(TIMEOUT, work).await.unwrap_or_else(|_| Err(anyhow!("no answer in time")));
        outcome.map_err(|error| {
            let (cause, uptime) = (countersign_shared::logging::chain(&*error), Clock::system().uptime());
            if self.complained.fetch_max(uptime / 1000, Ordering::Relaxed) < uptime / 1000 {
                tracing::error!(store = self.name(), ?cause, "the store failed");
            }
            Error::Failed { store: self.name(), cause: cause.into() }
        })
    }

    pub fn name(&self) -> &'static str {
        "SQLite"
    }

    pub async fn close(&self) {
        self.readers.close();
        let idle = std::mem::take(&mut *self.idle());
        for connection in idle {
            connection.close().await;
        }
    }

    fn idle(&self) -> std::sync::MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
