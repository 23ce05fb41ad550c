//! Reads of the ledger on PostgreSQL. Callers share one that begins after they asked.

use super::database::{Database, Read};
use super::state::{Purpose, State};
use crate::store::{Error, Result};
use std::sync::Arc;
use tokio::sync::{mpsc, oneshot};

/// Calls that wait at once. More than the gates let in.
const WAITING: usize = 65_536;

type Reply = oneshot::Sender<Result<State>>;

pub struct Heads {
    database: Arc<Database>,
    queue: mpsc::Sender<Reply>,
}

impl Heads {
    pub fn start(database: &Arc<Database>) -> Self {
        let (queue, waiting) = mpsc::channel(WAITING);
        let shared = database.clone();
        tokio::spawn(async move {
            let work = |replies| answer(&shared, replies);
            shared.distance.work_through(waiting, WAITING, work).await;
        });
        Self {
            database: database.clone(),
            queue,
        }
    }

    pub async fn read(&self) -> Result<State> {
        // In an outage, nobody queues behind the one who is finding out whether it is over.
        if self.database.outage().is_some() {
            return Box::pin(read(&self.database)).await;
        }
        let (reply, state) = oneshot::channel();
        self.queue.try_send(reply).map_err(|_| Error::Overloaded)?;
        state.await.map_err(|_| Error::Overloaded)?
    }
}

async fn answer(database: &Database, replies: Vec<Reply>) {
    let state = read(database).await;
    for reply in replies {
        let _ = reply.send(state.clone());
    }
}

async fn read(database: &Database) -> Result<State> {
    let asked = database.clock.uptime();
    let sql = database.state_query(Purpose::Read);
    let rows = database.rows(&sql, &[], Read::Urgent).await?;
    database
        .state(&rows, asked)
        .map_err(|error| database.failure(&error))
}
