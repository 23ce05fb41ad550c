//! The task that writes. Whatever queues up during one commit shares the next.

use super::batch::{self, Applied, Outcome};
use super::pool::{Pool, PooledConnection};
use super::signals::Signals;
use super::write::{Write, Written};
use super::{cohorts::Cohorts, database::Database, notices, state::State};
use crate::model::Event;
use crate::store::{Change, DROPPED_EVENTS, EVENTS, Error, Result, observed};
use anyhow::{Context, bail};
use std::{sync::Arc, time::Duration};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// The most writes of each queue in one transaction.
const BATCH: usize = 512;
/// Waiting logins and refreshes.
const ORDINARY: usize = 8192;
/// Waiting revocations, leases and changes of configuration. Each watcher has at most one.
const URGENT: usize = 65_536;
const LOOK_FOR_DEPARTURES: Duration = Duration::from_millis(100);

type Job = (Write, Option<oneshot::Sender<Result<Written>>>);

fn answer((write, reply): Job, outcome: Result<Written>) {
    if let Write::Change(change) = &write {
        match outcome {
            Ok(_) => change
                .events
                .iter()
                .for_each(|event| EVENTS.add([&event.kind], 1)),
            Err(_) if reply.is_none() => DROPPED_EVENTS.add([], change.events.len() as u64),
            Err(_) => {}
        }
    }
    if let Some(reply) = reply {
        let _ = reply.send(outcome);
    }
}

pub struct Writer {
    database: Arc<Database>,
    urgent: mpsc::Sender<Job>,
    ordinary: mpsc::Sender<Job>,
    pub signals: Arc<Signals>,
    stop: CancellationToken,
    task: TaskTracker,
}

impl Writer {
    pub fn start(database: Arc<Database>) -> Self {
        let (urgent, urgent_jobs) = mpsc::channel(URGENT);
        let (ordinary, ordinary_jobs) = mpsc::channel(ORDINARY);
        let signals = Arc::<Signals>::default();
        let stop = CancellationToken::new();
        let task = TaskTracker::new();
        let committer = Committer {
            database: database.clone(),
            signals: signals.clone(),
            kept: Pool::default(),
            cohorts: Cohorts::default(),
        };
        task.spawn(committer.run(urgent_jobs, ordinary_jobs, stop.clone()));
        task.close();
        let watched = database.clone();
        let heard = signals.clone();
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            if let Some(primary) = watched.primary() {
                tokio::join!(
                    notices::listen(primary, &heard),
                    watched.watch_primary(primary)
                );
            }
        }));
        Self {
            database,
            urgent,
            ordinary,
            signals,
            stop,
            task,
        }
    }

    /// Only for a database that no other process writes to.
    pub async fn state(&self) -> Result<State> {
        loop {
            if let Some(ledger) = self.signals.committed.load_full() {
                return Ok(State {
                    ledger,
                    reading: self.database.reading(None, self.database.clock.uptime()),
                });
            }
            self.submit(Write::Change(Box::default())).await?;
        }
    }

    /// The write goes ahead even if the caller stops waiting for it.
    pub async fn submit(&self, write: Write) -> Result<Written> {
        let stopped = || Error::Failed {
            store: self.database.name(),
            cause: "the store is closed".into(),
        };
        let is_ordinary = matches!(&write, Write::Change(change) if !change.is_urgent());
        let (reply, outcome) = oneshot::channel();
        observed(self.database.name(), "write", async {
            match if is_ordinary {
                &self.ordinary
            } else {
                &self.urgent
            }
            .try_send((write, Some(reply)))
            {
                Ok(()) => outcome.await.map_err(|_| stopped())?,
                Err(mpsc::error::TrySendError::Full(_)) => Err(Error::Overloaded),
                Err(mpsc::error::TrySendError::Closed(_)) => Err(stopped()),
            }
        })
        .await
    }

    pub fn note(&self, events: Vec<Event>) {
        if events.is_empty() {
            return;
        }
        let job = (
            Write::Change(Box::new(Change {
                events,
                ..Change::default()
            })),
            None,
        );
        // Half of the queue is left to those who wait for their write.
        if self.ordinary.capacity() < ORDINARY / 2 {
            answer(job, Err(Error::Overloaded));
        } else if let Err(refused) = self.ordinary.try_send(job) {
            answer(refused.into_inner(), Err(Error::Overloaded));
        }
    }

    pub async fn close(&self) {
        self.stop.cancel();
        self.task.wait().await;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

struct Committer {
    database: Arc<Database>,
    signals: Arc<Signals>,
    /// Holds at most one.
    kept: Pool,
    cohorts: Cohorts,
}

impl Committer {
    async fn run(
        mut self,
        mut urgent: mpsc::Receiver<Job>,
        mut ordinary: mpsc::Receiver<Job>,
        stop: CancellationToken,
    ) {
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
                    () = stop.cancelled() => break,
                    () = self.departure_due() => jobs.push((Write::Change(Box::default()), None)),
                }
                // Lets the calls that are ready to run join this commit.
                tokio::task::yield_now().await;
            }
            let room = BATCH.saturating_sub(jobs.len());
            jobs.extend(std::iter::from_fn(|| urgent.try_recv().ok()).take(BATCH));
            jobs.extend(std::iter::from_fn(|| ordinary.try_recv().ok()).take(room));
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

    /// Returns once a lease must leave its cohort, which any commit sees to.
    async fn departure_due(&self) {
        let Some(due) = self.cohorts.next_departure() else {
            return std::future::pending().await;
        };
        while self.database.clock.uptime() < due {
            tokio::time::sleep(LOOK_FOR_DEPARTURES).await;
        }
    }

    async fn commit(&mut self, writes: &[Write]) -> Result<Vec<Outcome>> {
        let outcome = match self.database.outage() {
            Some(outage) => Err(outage),
            None => self.transact(writes).await.map_err(|error| {
                self.signals.committed.store(None);
                let failure = self.database.failure(&error);
                self.signals.failure.store(Some(Arc::new(failure.clone())));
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
            let applied = batch::apply(connection, database, &mut self.cohorts, writes).await?;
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
        let moved = async {
            match database.primary() {
                Some(primary) => primary.moved_since(generation).await,
                None => std::future::pending().await,
            }
        };
        let applied = tokio::select! {
            biased;
            // A primary that has been replaced may never answer, and what it commits is lost.
            () = moved => bail!("the primary has moved"),
            outcome = timeout(database.patience() * 2, transaction) => outcome.context("no answer in time")??,
        };
        self.kept.put_back(pooled);
        Ok(applied)
    }
}
