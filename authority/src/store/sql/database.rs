//! A database: its connections, its clock, and whether it is up.
//!
//! Connections are pooled here because sqlx's pool pings each one that comes back, which doubles the cost of a read.

use super::connection::{Connection, Row, Value};
use super::{rows, sqlite::Sqlite};
use crate::rules::ledger::Ledger;
use crate::store::{Error, Result, observed};
use anyhow::{Context, anyhow};
use countersign_shared::clock::{Clock, Time};
use countersign_shared::logging::{self, Throttle};
use secrecy::SecretString;
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::{sync::Semaphore, time::timeout};

/// How long a read waits for a connection that other reads are using.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);

pub enum Options {
    Sqlite(PathBuf),
    Postgres(Box<PgConnectOptions>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Read {
    Plain,
    /// As [`Connection::query_many`], for a list of single values.
    List,
    /// Of the head, the log or the leases. Pings and confirmations need these, so they do not queue behind logins.
    Urgent,
}

pub struct Database {
    pub options: Options,
    pub clock: Clock,
    idle: Mutex<Vec<Connection>>,
    readers: Semaphore,
    urgent_readers: Semaphore,
    /// Why it cannot be reached, until a read succeeds. Meanwhile calls fail at once, but for one probe at a time.
    outage: Mutex<Option<Error>>,
    probe: Semaphore,
    complaints: Throttle,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Database {
    pub fn sqlite(path: &Path, clock: Clock) -> anyhow::Result<Self> {
        // SQLite gives its side files the mode of this one. An existing file is left unopened, since closing any
        // descriptor of it would drop this process's locks.
        if !path.exists() {
            crate::data_dir::private_file(path).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(Self::new(Options::Sqlite(path.into()), 4, clock))
    }

    pub fn postgres(url: &str, password: Option<&SecretString>, clock: Clock) -> anyhow::Result<Self> {
        Ok(Self::new(Options::Postgres(Box::new(super::url::parse(url, password)?)), 6, clock))
    }

    fn new(options: Options, readers: usize, clock: Clock) -> Self {
        Self {
            options,
            clock,
            idle: Mutex::default(),
            readers: Semaphore::new(readers),
            urgent_readers: Semaphore::new(2),
            outage: Mutex::default(),
            probe: Semaphore::new(1),
            complaints: Throttle::default(),
        }
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.options, Options::Postgres(_))
    }

    pub fn name(&self) -> &'static str {
        if self.is_postgres() { "PostgreSQL" } else { "SQLite" }
    }

    /// How long a connection or a read may take. A transaction may take twice that.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(if self.is_postgres() { 4 } else { 10 })
    }

    pub async fn connect(&self) -> anyhow::Result<Connection> {
        let connecting = async {
            Ok(match &self.options {
                Options::Sqlite(path) => Connection::Sqlite(Sqlite::open(path.clone(), true).await?),
                Options::Postgres(options) => Connection::Postgres(options.connect().await?),
            })
        };
        timeout(self.patience(), Box::pin(connecting)).await.context("no answer in time")?
    }

    /// The statement that reads the ledger, for [`Self::ledger`]. A writer's also locks it.
    pub fn ledger_query(&self, writing: bool) -> &'static str {
        macro_rules! with_clock {
            ($rest:literal) => {
                concat!("SELECT body, (extract(epoch FROM clock_timestamp()) * 1000)::bigint FROM state", $rest)
            };
        }
        match (self.is_postgres(), writing) {
            (false, _) => "SELECT body FROM state",
            (true, false) => with_clock!(""),
            (true, true) => with_clock!(" FOR UPDATE"),
        }
    }

    /// The ledger, and the time by the one clock that all replicas share. A frozen clock stands in for that one.
    pub fn ledger(&self, rows: &[Row]) -> anyhow::Result<(Ledger, Time)> {
        let row = rows.first().context("the table `state` is empty")?;
        let now = if self.is_postgres() && !self.clock.is_frozen() { Time(row.int(1)?) } else { self.clock.now() };
        Ok((rows::json(row, 0)?, now))
    }

    pub async fn read<T>(&self, sql: &str, values: &[Value], parse: fn(&Row) -> anyhow::Result<T>) -> Result<Vec<T>> {
        self.read_as(Read::Plain, sql, values, parse).await
    }

    pub async fn read_as<T>(
        &self,
        kind: Read,
        sql: &str,
        values: &[Value],
        parse: fn(&Row) -> anyhow::Result<T>,
    ) -> Result<Vec<T>> {
        self.rows(sql, values, kind).await?.iter().map(|row| parse(row).map_err(|error| self.failure(&error))).collect()
    }

    pub async fn rows(&self, sql: &str, values: &[Value], kind: Read) -> Result<Vec<Row>> {
        observed(self.name(), "read", self.fetch(sql, values, kind)).await
    }

    /// Like [`Self::rows`], but not counted in the metrics.
    pub async fn fetch(&self, sql: &str, values: &[Value], kind: Read) -> Result<Vec<Row>> {
        let many = kind == Read::List;
        let readers = if kind == Read::Urgent { &self.urgent_readers } else { &self.readers };
        let _place = timeout(QUEUE_TIMEOUT, readers.acquire()).await.map_err(|_| Error::Overloaded)?;
        let _probe = self.outage().map(|outage| self.probe.try_acquire().map_err(|_| outage)).transpose()?;
        loop {
            let idle = lock(&self.idle).pop();
            let is_new = idle.is_none();
            let mut connection = match idle {
                Some(connection) => connection,
                None => self.connect().await.map_err(|error| self.begin_outage(&error))?,
            };
            let read = async {
                if many { connection.query_many(sql, 1, values).await } else { connection.query(sql, values).await }
            };
            // A connection goes back only after a whole, good read.
            match timeout(self.patience(), read).await {
                Ok(Ok(rows)) => {
                    lock(&self.idle).push(connection);
                    *lock(&self.outage) = None;
                    return Ok(rows);
                }
                Ok(Err(error)) if is_new => return Err(self.failure(&error)),
                // The server may have restarted since these were last used.
                Ok(Err(_)) => lock(&self.idle).clear(),
                Err(_) => return Err(self.begin_outage(&anyhow!("no answer in time"))),
            }
        }
    }

    pub fn outage(&self) -> Option<Error> {
        lock(&self.outage).clone()
    }

    fn begin_outage(&self, error: &anyhow::Error) -> Error {
        let failure = self.failure(error);
        lock(&self.idle).clear();
        // Only PostgreSQL is polled, and so only it is sure to be probed.
        *lock(&self.outage) = self.is_postgres().then(|| failure.clone());
        failure
    }

    /// Logs the cause, at most once a second.
    pub fn failure(&self, error: &anyhow::Error) -> Error {
        let cause = logging::chain(&**error);
        if self.complaints.allows() {
            tracing::error!(store = self.name(), ?cause, "the store failed");
        }
        Error::Failed { store: self.name(), cause: cause.into() }
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *lock(&self.idle));
        futures_util::future::join_all(idle.into_iter().map(Connection::close)).await;
    }
}
