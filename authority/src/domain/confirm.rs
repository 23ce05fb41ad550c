//! Waiting until the sidecars have an entry.

use super::{Core, Result};
use crate::model::{ANY, Client, Lease};
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// How often a wait looks at the leases when nothing wakes it, as when one runs out.
const POLL: Duration = Duration::from_millis(100);
/// Calls that wait at once: few enough to leave room for revocations that do not.
pub const WAITERS: usize = 2048;
/// The most names in an answer.
const NAMES: usize = 1000;
/// The leases that are read to see whether the wait must go on.
const SAMPLE: usize = 16;
/// Stands among the pending while sidecars may hold leases that the store has lost.
const UNKNOWN: &str = "(any sidecar whose lease was lost in a restore)";

/// Why a caller revokes, and until when it will wait.
pub struct Notice {
    pub reason: String,
    pub deadline: Option<Instant>,
}

pub struct Revoked {
    pub revision: u64,
    pub confirmed: bool,
    pub pending: Vec<String>,
}

impl Core {
    /// Logs what the caller did at this revision, and waits as it asked.
    pub async fn announce(
        &self,
        caller: &Client,
        what: &str,
        realm: &str,
        revision: u64,
        notice: &Notice,
    ) -> Result<Revoked> {
        tracing::info!(realm, revision, by = caller.name, reason = ?notice.reason, "{what}");
        self.confirm(realm, revision, notice.deadline).await
    }

    /// Waits until every sidecar of the realm has acked the revision or outlived its lease.
    ///
    /// A lease that is recorded after the last look is safe: its pong names a head that was read later still.
    async fn confirm(&self, realm: &str, revision: u64, deadline: Option<Instant>) -> Result<Revoked> {
        let Some(deadline) = deadline else { return Ok(Revoked { revision, confirmed: false, pending: Vec::new() }) };
        // With no place to wait in, a call looks once.
        let place = self.waiters.try_acquire();
        let deadline = if place.is_ok() { deadline } else { Instant::now() };
        let mut changes = self.store.lease_changes();
        loop {
            changes.mark_unchanged();
            let is_over = Instant::now() >= deadline || self.stopping.is_cancelled();
            let pending = self.pending(realm, revision, is_over).await?;
            if pending.is_empty() || is_over {
                return Ok(Revoked { revision, confirmed: pending.is_empty(), pending });
            }
            let _ = timeout_at(deadline.min(Instant::now() + POLL), changes.changed()).await;
        }
    }

    /// Unless `all` are wanted, a few will do: reading many after every ack would take the time that the acks need.
    async fn pending(&self, realm: &str, revision: u64, all: bool) -> Result<Vec<String>> {
        let is_concerned = |lease: &Lease| realm == ANY || lease.watcher.realms.iter().any(|served| served == realm);
        let mut behind = self.store.some_leases_behind(revision, SAMPLE).await?;
        if behind.len() == SAMPLE && (all || !behind.iter().any(is_concerned)) {
            let started = Instant::now();
            behind = self.store.leases_behind(revision).await?;
            if !all && behind.iter().any(is_concerned) {
                // Other realms' sidecars filled the sample, and may again.
                tokio::time::sleep(started.elapsed().min(POLL)).await;
            }
        }
        let mut names: Vec<String> = behind.into_iter().filter(is_concerned).map(|lease| lease.watcher.name).collect();
        names.sort_unstable();
        names.truncate(NAMES);
        let head = self.store.head().await?;
        if head.now < head.ledger.unconfirmed_until {
            names.push(UNKNOWN.into());
        }
        Ok(names)
    }

    /// The sidecars that serve a realm of the caller's, and the log's head.
    pub async fn list_verifiers(&self, caller: &Client) -> Result<(Vec<Lease>, u64)> {
        let mut leases = self.store.leases_behind(u64::MAX).await?;
        leases.retain(|lease| lease.watcher.realms.iter().any(|realm| caller.has_realm(realm)));
        leases.sort_unstable_by(|a, b| (&a.watcher.name, a.watcher.process).cmp(&(&b.watcher.name, b.watcher.process)));
        Ok((leases, self.store.head().await?.ledger.head.revision))
    }
}
