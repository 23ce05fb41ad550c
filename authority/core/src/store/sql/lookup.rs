//! Reads by key. Whatever is asked for during one statement shares the next, which costs little
//! more than one alone.

use super::connection::Row;
use super::database::{Database, Read};
use super::value::Value;
use crate::store::{Error, Result, observed};
use std::{collections::HashMap, sync::Arc};
use tokio::sync::{mpsc, oneshot};

/// Calls that wait at once. More than the gates let in.
const WAITING: usize = 65_536;
/// The most calls that share a read.
const BATCH: usize = 256;
/// A call with more keys than this reads alone, and holds nobody up.
const FEW: usize = 8;

type Question = (Vec<Vec<u8>>, oneshot::Sender<Result<Vec<Arc<Row>>>>);
type Found = HashMap<Vec<u8>, Vec<Arc<Row>>>;

pub struct Lookup(Arc<Statement>, mpsc::Sender<Question>);

struct Statement {
    database: Arc<Database>,
    sql: String,
    /// The column that holds a row's key.
    key: usize,
}

impl Lookup {
    /// `sql` has `{}` for the list of keys, and finds a few rows at most for each.
    pub(super) fn start(database: &Arc<Database>, sql: impl Into<String>, key: usize) -> Self {
        let statement = Arc::new(Statement {
            database: database.clone(),
            sql: sql.into(),
            key,
        });
        let (queue, questions) = mpsc::channel(WAITING);
        tokio::spawn(statement.clone().answer_all(questions));
        Self(statement, queue)
    }

    /// The read begins after the call does, so it sees every commit that was acknowledged before.
    pub async fn find<T>(
        &self,
        keys: Vec<Vec<u8>>,
        parse: fn(&Row) -> anyhow::Result<T>,
    ) -> Result<Vec<T>> {
        let Self(statement, queue) = self;
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let rows = observed(statement.database.name(), "read", async {
            // In an outage, nobody queues behind the one who is finding out whether it is over.
            if keys.len() > FEW || statement.database.outage().is_some() {
                let found = Box::pin(statement.read(keys.iter())).await?;
                return Ok(found.into_values().flatten().collect());
            }
            let (reply, rows) = oneshot::channel();
            queue
                .try_send((keys, reply))
                .map_err(|_| Error::Overloaded)?;
            rows.await.map_err(|_| Error::Overloaded)?
        });
        // Parsed here, so that a damaged row fails only the calls that asked for it.
        rows.await?
            .iter()
            .map(|row| parse(row).map_err(|error| statement.database.failure(&error)))
            .collect()
    }
}

impl Statement {
    async fn answer_all(self: Arc<Self>, questions: mpsc::Receiver<Question>) {
        let distance = &self.database.distance;
        distance
            .work_through(questions, BATCH, |batch| self.answer(batch))
            .await;
    }

    async fn answer(&self, mut batch: Vec<Question>) {
        batch.retain(|(_, reply)| !reply.is_closed());
        if batch.is_empty() {
            return;
        }
        let found = self.read(batch.iter().flat_map(|(keys, _)| keys)).await;
        for (keys, reply) in batch {
            let own = |found: &Found| {
                let rows = keys.iter().filter_map(|key| found.get(key));
                rows.flatten().cloned().collect()
            };
            let _ = reply.send(found.as_ref().map(own).map_err(Error::clone));
        }
    }

    async fn read(&self, keys: impl Iterator<Item = &Vec<u8>>) -> Result<Found> {
        let mut keys: Vec<_> = keys.collect();
        keys.sort_unstable();
        keys.dedup();
        let keys: Vec<Value> = keys.into_iter().map(|key| key.clone().into()).collect();
        let mut found = Found::new();
        for row in self.database.fetch(&self.sql, &keys, Read::List).await? {
            let key = row
                .bytes(self.key)
                .map_err(|error| self.database.failure(&error))?;
            found.entry(key.into()).or_default().push(Arc::new(row));
        }
        Ok(found)
    }
}
