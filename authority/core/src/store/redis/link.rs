//! The connection to Redis. A task watches it, replaces it when it breaks, and follows a Sentinel's
//! failovers.

use super::address::{Finder, RedisAddress, Server};
use crate::store::{Error, Result, observed};
use anyhow::ensure;
use arc_swap::{ArcSwap, ArcSwapOption};
use countersign_shared::logging::Throttle;
use redis::{RedisResult, aio::MultiplexedConnection};
use std::{sync::Arc, time::Duration};
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

const CHECK_EVERY: Duration = Duration::from_millis(500);

struct Shared {
    server: ArcSwap<Result<Server>>,
    /// Why a server that answers takes no writes, as when it is out of memory. Reads go on
    /// meanwhile.
    write_failure: ArcSwapOption<Error>,
    /// Tells the watching task that a call failed.
    suspect: Notify,
    complaints: Throttle,
}

pub struct RedisLink {
    shared: Arc<Shared>,
    stop: DropGuard,
    finder: Option<Finder>,
}

impl RedisLink {
    /// Connects, and checks that the server will do.
    pub async fn open(address: RedisAddress) -> anyhow::Result<Self> {
        countersign_shared::tls::install_provider();
        let mut finder = Finder::new(address);
        let mut server = finder.connect(None).await?;
        let about: redis::InfoDict = redis::cmd("INFO")
            .query_async(&mut server.connection)
            .await?;
        let fact = |name| about.get::<String>(name).unwrap_or_default();
        ensure!(
            fact("cluster_enabled") != "1",
            "Redis Cluster is not supported; use one master, with Sentinel for failover"
        );
        let version: Vec<u32> = fact("redis_version")
            .split('.')
            .map_while(|part| part.parse().ok())
            .collect();
        ensure!(
            version.is_empty() || version[..] >= [6, 2][..],
            "Redis 6.2 or later is needed"
        );
        if !matches!(fact("maxmemory_policy").as_str(), "noeviction" | "") {
            tracing::warn!(
                "Redis may evict keys, which signs users out and loosens session limits; set maxmemory-policy noeviction"
            );
        }
        let shared = Shared {
            server: ArcSwap::from_pointee(Ok(server)),
            write_failure: ArcSwapOption::empty(),
            suspect: Notify::new(),
            complaints: Throttle::default(),
        };
        Ok(Self {
            shared: Arc::new(shared),
            stop: CancellationToken::new().drop_guard(),
            finder: Some(finder),
        })
    }

    pub async fn has(&self, key: &str) -> Result<bool> {
        self.call(async |connection| redis::cmd("EXISTS").arg(key).query_async(connection).await)
            .await
    }

    pub async fn mark(&self, marker: &str) -> Result<()> {
        self.call(async |connection| marking(marker).exec_async(connection).await)
            .await
    }

    /// Starts the watching task. It also keeps the key `marker` in place, and so notices when the
    /// data is lost or writes are refused.
    pub async fn watch(&mut self, marker: String) -> Result<()> {
        match self.mark(&marker).await {
            // Revocations and leases need no write here, so it starts, and is not ready.
            Err(full @ Error::Full(_)) => self.shared.write_failure.store(Some(Arc::new(full))),
            outcome => outcome?,
        }
        let mark = marking(&marker);
        let (Some(mut finder), shared) = (self.finder.take(), self.shared.clone()) else {
            return Ok(());
        };
        tokio::spawn(self.stop.token().clone().run_until_cancelled_owned(async move {
            loop {
                let _ = timeout(CHECK_EVERY, shared.suspect.notified()).await;
                let current = Result::clone(&shared.server.load()).ok();
                let mut outcome = finder.connect(current.clone()).await;
                if let Err(error) = &outcome
                    && current.is_some()
                {
                    // Calls fail at once while a new connection is tried.
                    shared.server.store(Arc::new(Err(shared.failure(&format!("{error:#}")))));
                    outcome = finder.connect(None).await;
                }
                match &mut outcome {
                    Ok(server) => {
                        let was_missing = mark.query_async::<bool>(&mut server.connection).await;
                        if matches!(was_missing, Ok(true)) {
                            tracing::warn!("Redis has lost its data; the sessions that it held cannot be refreshed");
                        }
                        let failure = was_missing.err().map(|error| shared.failure(&error.to_string()));
                        shared.write_failure.store(failure.map(Arc::new));
                    }
                    Err(_) => finder.move_on(),
                }
                shared.server.store(Arc::new(outcome.map_err(|error| shared.failure(&format!("{error:#}")))));
                // However many calls fail, the server is not asked more often than this.
                tokio::time::sleep(CHECK_EVERY / 10).await;
            }
        }));
        Ok(())
    }

    pub fn outage(&self) -> Option<Error> {
        let unreachable = self.shared.server.load().as_ref().as_ref().err().cloned();
        unreachable.or_else(|| self.shared.write_failure.load().as_deref().cloned())
    }

    pub fn failure(&self, cause: &str) -> Error {
        self.shared.failure(cause)
    }

    /// A command is never sent twice, since the first may have been carried out.
    pub async fn call<T>(
        &self,
        command: impl AsyncFnOnce(&mut MultiplexedConnection) -> RedisResult<T>,
    ) -> Result<T> {
        observed("Redis", "command", async {
            let mut connection = self
                .shared
                .server
                .load()
                .as_ref()
                .as_ref()
                .map_err(Error::clone)?
                .connection
                .clone();
            command(&mut connection).await.map_err(|error| {
                self.shared.suspect.notify_one();
                self.failure(&error.to_string())
            })
        })
        .await
    }
}

/// Answers true if the key was missing.
fn marking(marker: &str) -> redis::Cmd {
    let mut command = redis::cmd("SETNX");
    command
        .arg(marker)
        .arg("the sessions of a Countersign authority are here");
    command
}

impl Shared {
    /// Logs the cause, at most once a second.
    fn failure(&self, cause: &str) -> Error {
        if self.complaints.allows() {
            tracing::error!(store = "Redis", ?cause, "the store failed");
        }
        if cause.contains("maxmemory") {
            return Error::Full("Redis");
        }
        Error::Failed {
            store: "Redis",
            cause: cause.into(),
        }
    }
}
