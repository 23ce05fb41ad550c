//! Sends each write where it waits for the least.
//!
//! SQLite has one lane. On PostgreSQL only the log's lane locks the ledger, which all replicas
//! share. Leases and other data have lanes that [lock](super::locks) just what they touch, and
//! logins and refreshes go [direct](super::direct).

use super::direct::{self, Direct};
use super::lane::{self, Lane, Ledger, ORDINARY};
use super::write::{Write, Written};
use super::{database::Database, notices, signals::Signals, state::State};
use crate::model::Event;
use crate::store::{Change, Error, Result, observed};
use arc_swap::ArcSwapOption;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, mpsc::error::TrySendError, oneshot};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// The pauses of a direct change that is busy, in milliseconds. After them it waits for its locks
/// in the log's lane.
const PAUSES: [u64; 5] = [1, 2, 4, 8, 16];

struct Lanes {
    log: Lane,
    apart: Option<Apart>,
}

struct Apart {
    leases: Lane,
    data: Lane,
    direct: mpsc::Sender<direct::Job>,
}

impl Lanes {
    /// For a write that does not go direct.
    fn queue_for(&self, write: &Write) -> &mpsc::Sender<lane::Job> {
        let lane = match (write, &self.apart) {
            (Write::Sweep(_), _) | (_, None) => &self.log,
            (Write::Lease(..), Some(apart)) => &apart.leases,
            (Write::Change(change), _) if needs_ledger(change) => &self.log,
            (Write::Change(change), Some(apart)) if change.has_data() => &apart.data,
            (Write::Change(_), Some(apart)) => &apart.leases,
        };
        match write {
            Write::Change(change) if !change.is_urgent() => &lane.ordinary,
            _ => &lane.urgent,
        }
    }
}

/// An empty change is made to bring the ledger up to date. Sessions come here only after they were
/// busy, or with other writes, and then take turns so as not to deadlock.
fn needs_ledger(change: &Change) -> bool {
    !change.entries.is_empty()
        || change.ledger.is_some()
        || !change.sessions.is_empty()
        || (!change.has_data() && change.ended_leases.is_empty())
}

pub struct Writer {
    database: Arc<Database>,
    /// `None` once it is closed.
    lanes: ArcSwapOption<Lanes>,
    pub signals: Arc<Signals>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Writer {
    pub fn start(database: Arc<Database>) -> Self {
        let signals = Arc::<Signals>::default();
        let tasks = TaskTracker::new();
        let lane = |ledger| Lane::start(&database, &signals, ledger, &tasks);
        let apart = database.is_postgres().then(|| {
            let (direct, jobs) = mpsc::channel(ORDINARY);
            let database = database.clone();
            let signals = signals.clone();
            tasks.spawn(Direct { database, signals }.run(jobs));
            Apart {
                leases: lane(Ledger::Untouched),
                data: lane(Ledger::Untouched),
                direct,
            }
        });
        let log = lane(Ledger::Locked);
        tasks.close();

        let stop = CancellationToken::new();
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
            lanes: ArcSwapOption::from_pointee(Lanes { log, apart }),
            signals,
            stop,
            tasks,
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

    /// The write may go ahead even if the caller stops waiting for it.
    pub async fn submit(&self, write: Write) -> Result<Written> {
        observed(self.database.name(), "write", async {
            match write {
                Write::Change(change) if self.goes_direct(&change) => {
                    self.submit_direct(change).await
                }
                write => self.submit_to_lane(write).await,
            }
        })
        .await
    }

    fn goes_direct(&self, change: &Change) -> bool {
        self.database.is_postgres() && !change.is_urgent() && direct::can_apply(change)
    }

    async fn submit_direct(&self, mut change: Box<Change>) -> Result<Written> {
        for pause in PAUSES {
            let (reply, outcome) = oneshot::channel();
            self.queue_direct(change, Some(reply));
            change = match outcome.await.map_err(|_| self.closed())?? {
                direct::Outcome::Done(written) => return Ok(written),
                direct::Outcome::Busy(change) => change,
            };
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
        self.submit_to_lane(Write::Change(change)).await
    }

    async fn submit_to_lane(&self, write: Write) -> Result<Written> {
        let (reply, outcome) = oneshot::channel();
        self.queue((write, Some(reply)));
        outcome.await.map_err(|_| self.closed())?
    }

    pub fn note(&self, events: Vec<Event>) {
        if events.is_empty() {
            return;
        }
        let change = Box::new(Change {
            events,
            ..Change::default()
        });
        if self.goes_direct(&change) {
            self.queue_direct(change, None);
        } else {
            self.queue((Write::Change(change), None));
        }
    }

    fn queue(&self, job: lane::Job) {
        let lanes = self.lanes.load();
        let queue = lanes.as_ref().map(|lanes| lanes.queue_for(&job.0));
        match self.place_in(queue, job.1.is_some()) {
            Ok(place) => place.send(job),
            Err(error) => lane::answer(job, Err(error)),
        }
    }

    fn queue_direct(
        &self,
        change: Box<Change>,
        reply: Option<oneshot::Sender<Result<direct::Outcome>>>,
    ) {
        let job = direct::Job {
            change,
            reply,
            queued_at: Instant::now(),
        };
        let lanes = self.lanes.load();
        let apart = lanes.as_ref().and_then(|lanes| lanes.apart.as_ref());
        match self.place_in(apart.map(|apart| &apart.direct), job.reply.is_some()) {
            Ok(place) => place.send(job),
            Err(error) => job.answer(Err(error)),
        }
    }

    /// Half of a queue is left to those who wait for their write.
    fn place_in<'a, T>(
        &self,
        queue: Option<&'a mpsc::Sender<T>>,
        has_caller: bool,
    ) -> Result<mpsc::Permit<'a, T>> {
        let queue = queue.ok_or_else(|| self.closed())?;
        if !has_caller && queue.capacity() < queue.max_capacity() / 2 {
            return Err(Error::Overloaded);
        }
        queue.try_reserve().map_err(|error| match error {
            TrySendError::Full(()) => Error::Overloaded,
            TrySendError::Closed(()) => self.closed(),
        })
    }

    fn closed(&self) -> Error {
        Error::Failed {
            store: self.database.name(),
            cause: "the store is closed".into(),
        }
    }

    pub async fn close(&self) {
        self.stop.cancel();
        self.lanes.store(None);
        self.tasks.wait().await;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
