//! The row that holds the ledger. The store's clock, its timeline and the oldest version allowed
//! are read with it.

use super::connection::{Connection, Row};
use super::database::Database;
use super::{rows, schema};
use crate::rules::clocks::{ClockWatch, Clocks, Reading};
use crate::rules::ledger::Ledger;
use crate::store::{Error, Head};
use anyhow::Context;
use countersign_shared::clock::Time;
use std::sync::{Arc, MutexGuard, PoisonError};

const CLOCK: &str = "(extract(epoch FROM clock_timestamp()) * 1000)::bigint";

#[derive(Clone)]
pub struct State {
    pub ledger: Arc<Ledger>,
    pub reading: Reading,
}

/// What the row is read for.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// To act on it, so the server must show that it can commit.
    Read,
    /// Within a transaction that leaves it as it is.
    WriteBeside,
    /// To change it, so it is locked.
    Write,
}

pub async fn write(connection: &mut Connection, ledger: &Ledger) -> anyhow::Result<()> {
    connection
        .write(
            "UPDATE state SET ledger = {}",
            1,
            vec![rows::json_value(ledger)?],
        )
        .await
}

/// Call it before reading the ledger, which a later version may have written in another form.
pub fn require_version(oldest_allowed: i64) -> Result<(), Error> {
    if oldest_allowed > schema::VERSION {
        return Err(Error::TooOld(oldest_allowed));
    }
    Ok(())
}

impl Database {
    /// The statement for [`Self::state`].
    pub fn state_query(&self, purpose: Purpose) -> String {
        let Some(primary) = self.primary() else {
            return "SELECT oldest_writer, ledger FROM state".into();
        };
        let columns = format!(
            "oldest_writer, ledger, {CLOCK}, countersign_timeline({})",
            primary.timeline()
        );
        match purpose {
            Purpose::Read => format!(
                "SELECT {columns}, countersign_await_standby({}) FROM state",
                self.replica_id
            ),
            Purpose::WriteBeside => format!("SELECT {columns} FROM state"),
            Purpose::Write => format!("SELECT {columns} FROM state FOR UPDATE"),
        }
    }

    /// `asked` is the uptime from before the statement was sent.
    pub fn state(&self, rows: &[Row], asked: i64) -> anyhow::Result<State> {
        let row = rows.first().context("the table `state` is empty")?;
        require_version(row.int(0)?)?;
        let mut store_time = None;
        if let Some(primary) = self.primary() {
            primary.saw_timeline(row.int(3)?);
            // A frozen clock stands in for the database's.
            store_time = Some(Time(row.int(2)?)).filter(|_| !self.clock.is_frozen());
        }
        Ok(State {
            reading: self.reading(store_time, asked),
            ledger: Arc::new(rows::json(row, 1)?),
        })
    }

    /// Locks the row, within a transaction.
    pub async fn lock_state(&self, connection: &mut Connection) -> anyhow::Result<State> {
        self.read_state(connection, Purpose::Write).await
    }

    pub async fn read_state(
        &self,
        connection: &mut Connection,
        purpose: Purpose,
    ) -> anyhow::Result<State> {
        let asked = self.clock.uptime();
        let rows = connection.query(&self.state_query(purpose), &[]).await?;
        self.state(&rows, asked)
    }

    pub fn reading(&self, store: Option<Time>, asked: i64) -> Reading {
        let own = self.clock.now();
        Reading {
            store,
            own,
            asked,
            answered: self.clock.uptime(),
        }
    }

    fn clock_watch(&self) -> MutexGuard<'_, ClockWatch> {
        self.clock_watch
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// What the clocks say, and the step that the ledger has yet to record, if there is one.
    pub fn judge_clocks(&self, State { ledger, reading }: &State) -> (Clocks, Option<i64>) {
        let mut watch = self.clock_watch();
        (
            watch.compare(*reading),
            watch.unrecorded_step(*reading, ledger.lease_clock),
        )
    }

    /// `None` if the clock has stepped, so that a write must record that first.
    pub fn head(&self, state: State) -> Option<Head> {
        let (clocks, step) = self.judge_clocks(&state);
        step.is_none().then(|| Head {
            ledger: state.ledger,
            now: state.reading.store_time(),
            clocks,
        })
    }
}
