//! Which PostgreSQL server is the primary.
//!
//! A standby lags, and a primary that has been replaced hears of no later commit, so an answer from
//! either could bring a revoked token back. Each promotion starts a higher timeline. The primary is
//! therefore the writable server on the highest timeline that this process has seen, and each new
//! connection is checked against that. So is each statement, since a pooler can change the server
//! behind a connection.
//!
//! Whenever the primary changes, the generation rises. No connection of an earlier generation is
//! used again.

use super::postgres::{Pooler, Postgres, has_code};
use super::url::Hosts;
use anyhow::{Context, anyhow, bail, ensure};
use countersign_shared::logging;
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use sqlx::{ConnectOptions, Connection as _, PgConnection, Row, postgres::PgConnectOptions};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

/// How long the last known primary may take to connect before the other hosts are tried beside it.
const HEAD_START: Duration = Duration::from_millis(500);

const STATE: &str = "SELECT current_setting('transaction_read_only')::boolean, \
    (extract(epoch FROM pg_postmaster_start_time()) * 1000)::bigint";
const HISTORY: &str = "SELECT system_identifier, ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint \
    FROM pg_control_system()";
/// The errors of a server that keeps its history to itself: not supported, not allowed, no such
/// function, no WAL.
const UNTOLD: [&str; 4] = ["0A000", "42501", "42883", "55000"];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Server {
    /// A primary and its standbys share it.
    cluster: i64,
    /// Zero if the server does not tell.
    timeline: i64,
    started_at: i64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Current {
    host: usize,
    server: Server,
    /// Zero until a primary has been found.
    generation: u64,
}

pub struct Primary {
    hosts: Hosts,
    current: watch::Sender<Current>,
    pub pooler: Pooler,
}

impl Primary {
    pub fn new(hosts: Hosts) -> Self {
        let pooler = Pooler::default();
        if hosts.has_pooler {
            pooler.note();
        }
        Self {
            hosts,
            pooler,
            current: watch::Sender::default(),
        }
    }

    pub fn generation(&self) -> u64 {
        self.current.borrow().generation
    }

    pub fn timeline(&self) -> i64 {
        self.current.borrow().server.timeline
    }

    /// The host at which the primary was last found.
    pub fn options(&self) -> &PgConnectOptions {
        &self.hosts.each[self.current.borrow().host]
    }

    /// Returns once this generation is over.
    pub async fn moved_since(&self, generation: u64) {
        let _ = self
            .current
            .subscribe()
            .wait_for(|current| current.generation != generation)
            .await;
    }

    /// Takes note of the timeline that a statement ran on.
    pub fn saw_timeline(&self, timeline: i64) {
        let Current { host, server, .. } = *self.current.borrow();
        if timeline > server.timeline {
            let _ = self.adopt(host, Server { timeline, ..server });
        }
    }

    /// A connection to the primary, and its generation.
    pub async fn connect(&self) -> anyhow::Result<(Postgres, u64)> {
        if self.generation() == 0 && self.hosts.each.len() > 1 {
            self.survey().await?;
        }
        let known = self.current.borrow().host;
        let known_failed = CancellationToken::new();
        let attempt = async |host: usize| {
            if host != known {
                let _ = timeout(HEAD_START, known_failed.cancelled()).await;
            }
            let reached = self.reach(host).await;
            reached.and_then(|(connection, server)| Ok((connection, self.adopt(host, server)?)))
        };
        let mut attempts: FuturesUnordered<_> = (0..self.hosts.each.len()).map(attempt).collect();
        let mut failures = Vec::new();
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok((connection, generation)) => {
                    return Ok((Postgres::new(connection, self.pooler.clone()), generation));
                }
                Err(error) => failures.push(error),
            }
            known_failed.cancel();
        }
        Err(no_primary(failures))
    }

    /// Call it before any statement is prepared.
    pub async fn look_for_pooler(&self) -> anyhow::Result<()> {
        if self.pooler.is_present() {
            return Ok(());
        }
        let (first, _) = self.connect().await?;
        let (second, _) = self.connect().await?;
        let looking = self.pooler.look_for([first, second]);
        timeout(self.hosts.connect_timeout, looking)
            .await
            .context("no answer in time")?
    }

    /// Asks every host anew, to find a promotion that the open connections cannot show.
    pub async fn survey(&self) -> anyhow::Result<()> {
        let identify = async |host| {
            let (connection, server) = self.reach(host).await?;
            let _ = timeout(self.hosts.connect_timeout, connection.close()).await;
            anyhow::Ok(server)
        };
        let mut failures = Vec::new();
        for (host, found) in join_all((0..self.hosts.each.len()).map(identify))
            .await
            .into_iter()
            .enumerate()
        {
            let current = *self.current.borrow();
            // Two hosts may lead to one server, and then the one in use stays.
            let is_news = |server: Server| {
                current.generation == 0
                    || host == current.host
                    || server.timeline > current.server.timeline
            };
            match found {
                Ok(server) if is_news(server) => failures.extend(self.adopt(host, server).err()),
                Ok(_) => {}
                Err(error) => failures.push(error),
            }
        }
        if failures.len() == self.hosts.each.len() {
            Err(no_primary(failures))
        } else {
            Ok(())
        }
    }

    /// Connects to a host, which must be writable.
    async fn reach(&self, host: usize) -> anyhow::Result<(PgConnection, Server)> {
        let reaching = async {
            let mut connection = self.hosts.each[host].connect().await?;
            let server = identify(&mut connection).await?;
            anyhow::Ok((connection, server))
        };
        let reached = timeout(self.hosts.connect_timeout, Box::pin(reaching)).await;
        reached
            .unwrap_or_else(|_| Err(anyhow!("no answer in time")))
            .with_context(|| self.name(host))
    }

    /// Makes this server the primary, unless another has replaced it. Returns the generation.
    fn adopt(&self, host: usize, server: Server) -> anyhow::Result<u64> {
        let mut outcome = Ok(0);
        self.current.send_if_modified(|current| {
            let before = current.generation;
            outcome = current.follow(host, server).map(|()| current.generation);
            if before > 0 && current.generation != before {
                let host = self.name(host);
                let timeline = server.timeline;
                tracing::info!(
                    host,
                    timeline,
                    "PostgreSQL's primary has moved or restarted; replacing every connection"
                );
            }
            if current.generation != before && server.timeline == 0 {
                tracing::warn!(
                    "PostgreSQL does not tell its timeline; a replaced primary that stays writable goes unseen"
                );
            }
            current.generation != before
        });
        outcome.with_context(|| self.name(host))
    }

    fn name(&self, host: usize) -> String {
        let options = &self.hosts.each[host];
        format!("{}:{}", options.get_host(), options.get_port())
    }
}

impl Current {
    fn follow(&mut self, host: usize, server: Server) -> anyhow::Result<()> {
        let known = self.server;
        if self.generation > 0 && server.cluster != known.cluster {
            // At the same name it is an upgrade or a restore. At another it is a different
            // database.
            ensure!(
                host == self.host,
                "it is not of the cluster that is in use; restart this replica to move there"
            );
        } else if server.timeline < known.timeline {
            bail!(
                "it is on timeline {}, and a primary on timeline {} has replaced it; restart this replica to go back",
                server.timeline,
                known.timeline
            );
        }
        if self.generation == 0 || server != known {
            self.generation += 1;
        }
        self.host = host;
        self.server = server;
        Ok(())
    }
}

async fn identify(connection: &mut PgConnection) -> anyhow::Result<Server> {
    let state = sqlx::raw_sql(STATE).fetch_one(&mut *connection).await?;
    ensure!(
        !state.try_get::<bool, _>(0)?,
        "it is a standby, or is read-only"
    );
    let server = Server {
        started_at: state.try_get(1)?,
        ..Server::default()
    };
    match sqlx::raw_sql(HISTORY).fetch_one(connection).await {
        Ok(history) => Ok(Server {
            cluster: history.try_get(0)?,
            timeline: history.try_get(1)?,
            ..server
        }),
        Err(error) if UNTOLD.iter().any(|code| has_code(&error, code)) => Ok(server),
        Err(error) => Err(error.into()),
    }
}

/// Whether the server, or its pooler, has too many connections.
pub fn is_full(error: &anyhow::Error) -> bool {
    // PgBouncer gives all its errors one code.
    const OF_PGBOUNCER: &str = "no more connections allowed";
    error
        .downcast_ref()
        .is_some_and(|error| has_code(error, "53300") || error.to_string().contains(OF_PGBOUNCER))
}

fn no_primary(mut failures: Vec<anyhow::Error>) -> anyhow::Error {
    // That one is most likely the primary, and is up.
    if let Some(full) = failures.iter().position(is_full) {
        return failures.remove(full);
    }
    if failures.len() == 1 {
        return failures.remove(0);
    }
    let causes: Vec<_> = failures
        .iter()
        .map(|error| logging::chain(&**error))
        .collect();
    anyhow!("no host is the primary: {}", causes.join("; "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn the_timeline_never_falls_and_every_change_of_server_is_a_new_generation(
            seen in prop::collection::vec((0..3_usize, 1..4_i64, 0..3_i64), 1..20),
        ) {
            let mut current = Current::default();
            for (host, timeline, started_at) in seen {
                let before = current;
                let server = Server { cluster: 7, timeline, started_at };
                prop_assert_eq!(current.follow(host, server).is_ok(), timeline >= before.server.timeline);
                prop_assert!(current.server.timeline >= before.server.timeline);
                prop_assert_eq!(current.generation > before.generation, current.server != before.server);
            }
        }
    }

    #[test]
    fn another_cluster_is_taken_only_at_the_host_that_is_in_use() {
        let mut current = Current::default();
        current
            .follow(
                1,
                Server {
                    cluster: 7,
                    timeline: 5,
                    started_at: 0,
                },
            )
            .unwrap();
        let upgraded = Server {
            cluster: 8,
            timeline: 1,
            started_at: 1,
        };
        assert!(current.follow(0, upgraded).is_err());
        current.follow(1, upgraded).unwrap();
    }
}
