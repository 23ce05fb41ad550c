//! A task that writes, in transactions. Whatever queues up during one commit shares the next.

use super::batch::{self, Applied, Outcome};
use super::locks::{Locks, MOST_NAMES};
use super::pool::{LONGEST_IDLE, Pool, PooledConnection};
use super::write::{self, Write, Written};
use super::{cohorts::Cohorts, database::Database, notices, signals::Signals};
use crate::store::{Error, Result};
use anyhow::Context;
use std::{sync::Arc, time::Duration};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

/// The most writes of each queue in one transaction.
const BATCH: usize = 512;
/// Waiting logins and refreshes.
pub const ORDINARY: usize = 8192;
/// Waiting revocations, leases and changes of configuration. Each watcher has at most one.
const URGENT: usize = 65_536;
const LOOK_FOR_DEPARTURES: Duration = Duration::from_millis(100);

pub type Job = (Write, Option<oneshot::Sender<Result<Written>>>);

pub fn answer((write, reply): Job, outcome: Result<Written>) {
    if let Write::Change(change) = &write {
        write::count_events(change, outcome.is_ok(), reply.is_some());
    }
    if let Some(reply) = reply {
        let _ = reply.send(outcome);
    }
}

/// Once it is dropped, its task finishes the writes that are waiting.
pub struct Lane {
    pub urgent: mpsc::Sender<Job>,
    pub ordinary: mpsc::Sender<Job>,
}

/// Whether a lane's transactions lock the ledger.
#[derive(Clone, Copy, PartialEq)]
pub enum Ledger {
    Locked,
    Untouched,
}

impl Lane {
    pub fn start(
        database: &Arc<Database>,
        signals: &Arc<Signals>,
        ledger: Ledger,
        tasks: &TaskTracker,
    ) -> Self {
        let (urgent, urgent_jobs) = mpsc::channel(URGENT);
        let (ordinary, ordinary_jobs) = mpsc::channel(ORDINARY);
        let committer = Committer {
            database: database.clone(),
            signals: signals.clone(),
            ledger,
            kept: Pool::default(),
            cohorts: Cohorts::default(),
        };
        tasks.spawn(committer.run(urgent_jobs, ordinary_jobs));
        Self { urgent, ordinary }
    }
}

struct Committer {
    database: Arc<Database>,
    signals: Arc<Signals>,
    ledger: Ledger,
    /// Holds at most one.
    kept: Pool,
    cohorts: Cohorts,
}

impl Committer {
    async fn run(mut self, mut urgent: mpsc::Receiver<Job>, mut ordinary: mpsc::Receiver<Job>) {
        let mut jobs = Vec::new();
        loop {
            if jobs.is_empty() {
                tokio::select! {
                    biased;
                    Some(job) = urgent.recv() => jobs.push(job),
                    job = ordinary.recv() => match job {
                        Some(job) => jobs.push(job),
                        None => break,
                    },
                    () = self.departure_due() => jobs.push((Write::Change(Box::default()), None)),
                    () = sleep(LONGEST_IDLE) => {
                        self.kept.retire(self.database.generation());
                        continue;
                    }
                }
                // Lets the calls that are ready to run join this commit.
                tokio::task::yield_now().await;
            }
            let room = BATCH.saturating_sub(jobs.len());
            self.gather(&mut jobs, &mut urgent, BATCH);
            self.gather(&mut jobs, &mut ordinary, room);
            let (writes, replies): (Vec<_>, Vec<_>) = jobs.drain(..).unzip();
            match self.commit(&writes).await {
                Ok(outcomes) => {
                    for (job, outcome) in writes.into_iter().zip(replies).zip(outcomes) {
                        match outcome {
                            Outcome::Done(written) => answer(job, Ok(written)),
                            Outcome::Conflict => answer(job, Err(Error::Conflict)),
                            Outcome::Later => jobs.push(job),
                        }
                    }
                }
                Err(error) => {
                    // Those in the queues fail too, or each batch of them would wait out a timeout
                    // of its own.
                    let queued = std::iter::from_fn(|| {
                        urgent.try_recv().or_else(|_| ordinary.try_recv()).ok()
                    });
                    for job in writes
                        .into_iter()
                        .zip(replies)
                        .chain(queued.take(URGENT + ORDINARY))
                    {
                        answer(job, Err(error.clone()));
                    }
                }
            }
        }
        self.kept.close().await;
    }

    /// Adds up to `most` jobs from the queue. It stops before their groups would need the lock of
    /// all groups, which would turn away every replica's logins.
    fn gather(&self, jobs: &mut Vec<Job>, queue: &mut mpsc::Receiver<Job>, most: usize) {
        let groups = |(write, _): &Job| match write {
            Write::Change(change) if self.database.is_postgres() => change.groups.len(),
            _ => 0,
        };
        let mut named: usize = jobs.iter().map(groups).sum();
        for _ in 0..most {
            if named > MOST_NAMES / 2 {
                return;
            }
            let Ok(job) = queue.try_recv() else { return };
            named += groups(&job);
            jobs.push(job);
        }
    }

    /// Returns once a lease must leave its cohort, which any commit sees to.
    async fn departure_due(&self) {
        let Some(due) = self.cohorts.next_departure() else {
            return std::future::pending().await;
        };
        while self.database.clock.uptime() < due {
            sleep(LOOK_FOR_DEPARTURES).await;
        }
    }

    async fn commit(&mut self, writes: &[Write]) -> Result<Vec<Outcome>> {
        let outcome = match self.database.outage() {
            Some(outage) => Err(outage),
            None => self.transact(writes).await.map_err(|error| {
                self.signals.committed.store(None);
                let failure = self.database.failure(&error);
                self.signals.fail(&failure);
                failure
            }),
        };
        // What became of them is not known.
        let applied = outcome.inspect_err(|_| self.cohorts = Cohorts::default())?;
        self.signals.committed.store(Some(Arc::new(applied.ledger)));
        if applied.ledger_changed {
            self.signals.failure.store(None);
            self.signals.ledger.send_replace(());
        }
        if applied.leases_changed {
            self.signals.leases.send_replace(());
        }
        Ok(applied.outcomes)
    }

    /// After a failure the connection is dropped, which rolls back.
    async fn transact(&mut self, writes: &[Write]) -> anyhow::Result<Applied> {
        let database = &*self.database;
        let uptime = database.clock.uptime();
        let mut locks = Locks::default();
        if database.is_postgres() {
            locks = Locks::of(writes, &self.cohorts, uptime);
            locks.ledger = self.ledger == Ledger::Locked;
        } else {
            locks.add_clock();
        }
        let begin = async |mut pooled: PooledConnection| {
            timeout(database.patience(), pooled.connection.begin())
                .await
                .context("no answer in time")??;
            anyhow::Ok(pooled)
        };
        let on_new = || async { begin(database.connect_pooled().await?).await };
        let mut pooled = self
            .kept
            .kept_or_new(database.generation(), &begin, on_new)
            .await?;

        let connection = &mut pooled.connection;
        let generation = pooled.generation;
        let transaction = async {
            let applied = loop {
                let cohorts = &mut self.cohorts;
                if let Some(applied) =
                    batch::apply(connection, database, cohorts, writes, (&locks, uptime)).await?
                {
                    break applied;
                }
                // Locks are taken in their order, so it starts again.
                locks.add_clock();
                connection.roll_back().await?;
                connection.begin().await?;
            };
            if connection.is_postgres() {
                notices::send(connection, applied.ledger_changed, applied.leases_changed).await?;
            }
            connection.commit().await?;
            if applied.reconfigured && !connection.is_postgres() {
                // Until a checkpoint, a destroyed key is still in the database's file. The commit
                // stands either way.
                let _ = connection
                    .query("PRAGMA wal_checkpoint(PASSIVE)", &[])
                    .await;
            }
            anyhow::Ok(applied)
        };
        let applied = database.while_primary(generation, transaction).await?;
        self.kept.put_back(pooled);
        Ok(applied)
    }
}
