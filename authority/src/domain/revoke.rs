//! Revoking, and waiting until the sidecars have it.

use super::{Core, Result};
use crate::model::{ANY, Client, Lease, NewEntry};
use crate::store::Change;
use countersign_shared::ids::{SessionId, TokenId};
use countersign_shared::verify::{self, REFRESH_PREFIX};
use countersign_shared::{clock::Time, reason::Reason, revocation::Target};
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// How often a wait looks at the leases when nothing wakes it, as when one runs out.
const POLL: Duration = Duration::from_millis(100);
/// Calls that wait at once: few enough to leave room for revocations that do not.
pub const WAITERS: usize = 2048;
/// The most names in an answer.
const NAMES: usize = 1000;
/// Stands among the pending while sidecars may hold leases that the store has lost.
const UNKNOWN: &str = "(any sidecar whose lease was lost in a restore)";

pub enum Revocation {
    Token(String),
    TokenId(TokenId),
    Session(SessionId),
    Subject(String),
}

pub struct Revoked {
    pub revision: u64,
    pub confirmed: bool,
    pub pending: Vec<String>,
}

impl Core {
    pub async fn revoke(
        &self,
        caller: &Client,
        realm: Option<&str>,
        what: Revocation,
        reason: &str,
        wait: Option<Duration>,
    ) -> Result<Revoked> {
        let deadline = wait.map(|wait| Instant::now() + wait);
        let named = caller.resolve_realm(realm)?;
        let (realm, kind, revision) = match what {
            Revocation::Token(token) if token.starts_with(REFRESH_PREFIX) => {
                let token = self.moment().await?.view.keys.macs.read(&token)?;
                caller.require_realm(&token.realm)?;
                let revision = self.revoke_session(&token.realm, token.session).await?;
                (token.realm, "session", revision)
            }
            Revocation::Token(token) => {
                let moment = self.moment().await?;
                let token = verify::verify(&token, &moment.view.keys.verifying)?;
                let claims = token.claims();
                caller.require_realm(&claims.realm)?;
                self.meet_stamp(claims.rev, &moment.head).await?;
                let entry =
                    NewEntry::token(Target::token(&claims.realm, &claims.jti), Some(Time::from_seconds(claims.exp)));
                (claims.realm.clone(), "token", self.write_once(entry).await?)
            }
            Revocation::TokenId(id) => {
                let entry = NewEntry::token(Target::token(&named, &id.to_string()), None);
                (named, "token", self.write_once(entry).await?)
            }
            Revocation::Session(id) => {
                let revision = self.revoke_session(&named, id).await?;
                (named, "session", revision)
            }
            Revocation::Subject(subject) => {
                // Always written: a login since the last such entry is not covered by it.
                let entries = vec![NewEntry::subject(Target::subject(&named, &subject))];
                (named, "subject", self.store.commit(Change { entries, ..Change::default() }).await?)
            }
        };
        tracing::info!(kind, realm, revision, by = caller.name, ?reason, "revoked");
        self.confirm(&realm, revision, deadline).await
    }

    async fn revoke_session(&self, realm: &str, id: SessionId) -> Result<u64> {
        let Some(session) = self.sessions.session(id).await? else {
            // Its access tokens may outlive its row.
            return self.write_once(NewEntry::session(Target::session(realm, &id.to_string()), None)).await;
        };
        // Even an admin must name the realm, since a retry finds no row to take it from.
        if session.realm != realm {
            return Err(Reason::Forbidden.because(format!("the session belongs to another realm than `{realm}`")));
        }
        let mut change = Change::default();
        change.end_session(session);
        Ok(self.sessions.apply(change).await?)
    }

    /// Writes the entry unless its target is revoked already. Returns a revision that covers it.
    async fn write_once(&self, entry: NewEntry) -> Result<u64> {
        match self.store.marks(&[entry.target]).await?.get(&entry.target) {
            None => Ok(self.store.commit(Change { entries: vec![entry], ..Change::default() }).await?),
            // The head need not show a commit that has not been acknowledged yet.
            Some(mark) => Ok(self.store.head().await?.ledger.head.revision.max(mark.revision)),
        }
    }

    /// Waits until every sidecar of the realm has acked the revision or outlived its lease.
    ///
    /// A lease that is recorded after the last look is safe: its pong names a head that was read later still.
    pub(super) async fn confirm(&self, realm: &str, revision: u64, deadline: Option<Instant>) -> Result<Revoked> {
        let Some(deadline) = deadline else { return Ok(Revoked { revision, confirmed: false, pending: Vec::new() }) };
        // With no place to wait in, a call looks once.
        let place = self.waiters.try_acquire();
        let deadline = if place.is_ok() { deadline } else { Instant::now() };
        let mut changes = self.store.lease_changes();
        loop {
            changes.mark_unchanged();
            let (started, pending) = (Instant::now(), self.pending(realm, revision).await?);
            if pending.is_empty() || Instant::now() >= deadline || self.stopping.is_cancelled() {
                return Ok(Revoked { revision, confirmed: pending.is_empty(), pending });
            }
            if pending.len() > 16 {
                // Looking at many leases after every ack would take the time that the acks need.
                tokio::time::sleep(started.elapsed().min(POLL)).await;
            }
            let _ = timeout_at(deadline.min(Instant::now() + POLL), changes.changed()).await;
        }
    }

    async fn pending(&self, realm: &str, revision: u64) -> Result<Vec<String>> {
        let behind = self.store.leases_behind(revision).await?.into_iter().map(|lease| lease.watcher);
        let concerned = behind.filter(|watcher| realm == ANY || watcher.realms.iter().any(|served| served == realm));
        let mut names: Vec<String> = concerned.map(|watcher| watcher.name).collect();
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
