//! A cluster under load and faults, the history of what its clients saw, and a checker of that
//! history.

mod checker;
mod client;
mod cluster;
mod database;
mod formats;
pub mod history;
mod schedule;
mod sentinel;
mod tally;
mod workload;

pub use checker::{Breach, Kind, Limits, check};
pub use formats::FORMATS;
pub use schedule::Fault;
pub use tally::Tally;

use crate::eventually;
use client::Client;
use cluster::Cluster;
use history::History;
use std::time::Duration;
use workload::Workload;

/// Short, so that leases and grace windows run out many times in a run.
pub const LIMITS: Limits = Limits {
    max_staleness: Duration::from_secs(2),
    refresh_grace: Duration::from_secs(1),
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sessions {
    Redis,
    Postgres,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub seed: u64,
    pub sessions: Sessions,
    /// At least this many, and at least one of each kind.
    pub faults: usize,
    /// At least this many, before the final reads.
    pub operations: usize,
}

/// `None` if a server's program is missing. Panics if the cluster does not recover, or does no
/// work.
pub async fn run(plan: Plan) -> Option<History> {
    let mut cluster = Cluster::start(plan.sessions).await?;
    let client = Client::new(&cluster);
    let workload = Workload::new(&client);
    let rounds = schedule::rounds(plan);
    let faults = async {
        for format in FORMATS {
            reach(format.profile, 1, || client.tally().get(format.profile)).await;
        }
        for (done, round) in (1..).zip(&rounds) {
            cluster.suffer(round, &client).await;
            // Progress sets the pace, so a slow machine does the same work between the same faults.
            let confirmed = client.tally().get(tally::CONFIRMED);
            reach("confirmed revocations", confirmed + 3, || {
                client.tally().get(tally::CONFIRMED)
            })
            .await;
            reach("operations", plan.operations * done / rounds.len(), || {
                client.tally().operations()
            })
            .await;
        }
        for what in tally::WORK {
            reach(what, tally::ENOUGH, || client.tally().get(what)).await;
        }
        workload.stop();
    };
    tokio::join!(faults, workload.run(plan.seed));
    cluster.ready().await;
    workload.final_reads().await;
    Some(client.into_history())
}

/// Waits for as long as the count keeps rising.
async fn reach(what: &str, goal: usize, count: impl Fn() -> usize) {
    while let before = count()
        && before < goal
    {
        eventually(&format!("more of: {what}"), async || count() > before).await;
    }
}
