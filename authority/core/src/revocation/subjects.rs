//! Disabling a subject, and ending all of its sessions but one.

use super::Revocations;
use crate::Result;
use crate::audit::caller::event;
use crate::model::{Client, EventKind, Group, NewEntry};
use crate::sessions::BATCH;
use crate::sidecars::{Notice, Revoked};
use crate::store::Change;
use countersign_shared::{ids::SessionId, revocation::Target};

impl Revocations {
    pub async fn disable_subject(
        &self,
        caller: &Client,
        realm: &str,
        subject: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        caller.require_realm(realm)?;
        self.config.require_own_realm(realm)?;
        let target = Target::subject(realm, subject);
        let disable = || async {
            let entries = vec![NewEntry::subject(target).in_realm(realm)];
            let records = vec![self.bans.disabling(caller, realm, subject).await?];
            let events = vec![
                event(EventKind::SubjectDisabled, realm)
                    .subject(subject)
                    .reason(&notice.reason),
            ];
            Ok(self
                .store
                .commit(Change {
                    entries,
                    records,
                    events,
                    ..Change::default()
                })
                .await?)
        };
        let revision = self.locks.retrying(target, disable).await?;
        self.confirmations
            .announce(caller, "disabled a subject", realm, revision, notice)
            .await
    }

    pub async fn enable_subject(&self, caller: &Client, realm: &str, subject: &str) -> Result<()> {
        caller.require_realm(realm)?;
        let target = Target::subject(realm, subject);
        let enable = || async {
            let records = vec![self.bans.enabling(caller, target).await?];
            let events = vec![event(EventKind::SubjectEnabled, realm).subject(subject)];
            Ok(self
                .store
                .commit(Change {
                    records,
                    events,
                    ..Change::default()
                })
                .await?)
        };
        self.locks.retrying(target, enable).await?;
        tracing::info!(realm, by = caller.name, "enabled a subject");
        Ok(())
    }

    /// Returns how many it ended.
    pub async fn revoke_other_sessions(
        &self,
        caller: &Client,
        id: SessionId,
        notice: &Notice,
    ) -> Result<(Revoked, u64)> {
        let kept = self.sessions.live_session(caller, id).await?;
        let group = Group::Subject(kept.subject_target());
        let mut after = None;
        let mut ended = 0;
        loop {
            // Those that have idled out are ended too, as their access tokens may live.
            let page = self.sessions.group(&group, after, BATCH).await?;
            let is_last = page.len() < BATCH;
            let mut change = Change::default();
            after = page.last().map(|session| session.id);
            let (live, dead) = self.sessions.split_live(page, self.clock.now()).await?;
            ended += live.iter().filter(|session| session.id != id).count() as u64;
            for session in live
                .into_iter()
                .chain(dead)
                .filter(|session| session.id != id)
            {
                let event = event(EventKind::Revocation, &session.realm)
                    .session(&session)
                    .reason(&notice.reason);
                change
                    .events
                    .push(event.detail(format!("every session but {id}")));
                change.end_session(session);
            }
            self.sessions.apply(change).await?;
            if is_last {
                break;
            }
        }
        // An empty commit comes after every write whose effect was seen above, another call's
        // included.
        let revision = self.store.commit(Change::default()).await?;
        let done = "revoked a subject's other sessions";
        let revoked = self
            .confirmations
            .announce(caller, done, &kept.realm, revision, notice)
            .await?;
        Ok((revoked, ended))
    }
}
