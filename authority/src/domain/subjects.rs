//! Subjects who may not sign in.

use super::{Core, Notice, Result, Revoked};
use crate::caller::event;
use crate::model::{Client, EventKind, Imposer, NewEntry};
use crate::store::{Change, RecordWrite};
use countersign_shared::{clock::Time, reason::Reason, revocation::Target};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Ban {
    realm: String,
    subject: String,
    since: Time,
    #[serde(default)]
    by: Imposer,
}

fn record(subject: Target) -> String {
    format!("disabled/{}", hex::encode(subject.0))
}

impl Core {
    /// The ban and its version, which is zero if there is none.
    async fn ban(&self, subject: Target) -> Result<(Option<Ban>, u64)> {
        match self.store.record(&record(subject)).await? {
            Some(stored) => Ok((Some(stored.parse()?), stored.version)),
            None => Ok((None, 0)),
        }
    }

    /// The write that disables a subject. Whoever disabled it before keeps a say.
    pub async fn disabling(&self, caller: &Client, realm: &str, subject: &str) -> Result<RecordWrite> {
        let target = Target::subject(realm, subject);
        let (old, version) = self.ban(target).await?;
        let ban = match old {
            Some(old) => Ban { by: old.by.and(Imposer::of(caller)), ..old },
            None => {
                Ban { realm: realm.into(), subject: subject.into(), since: self.clock.now(), by: Imposer::of(caller) }
            }
        };
        Ok(RecordWrite { expects: Some(version), ..RecordWrite::put(record(target), &ban) })
    }

    /// The write that lifts a subject's ban, if the caller may.
    pub async fn enabling(&self, caller: &Client, subject: Target) -> Result<RecordWrite> {
        let (ban, version) = self.ban(subject).await?;
        ban.map(|ban| ban.by.require_of(caller, "the subject was disabled")).transpose()?;
        Ok(RecordWrite { expects: Some(version), ..RecordWrite::delete(record(subject)) })
    }

    pub async fn require_enabled(&self, subject: Target) -> Result<()> {
        match self.store.record(&record(subject)).await? {
            Some(_) => Err(Reason::SubjectDisabled.because("the subject is disabled")),
            None => Ok(()),
        }
    }

    pub async fn disable_subject(
        &self,
        caller: &Client,
        realm: &str,
        subject: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        caller.require_realm(realm)?;
        self.require_own_realm(realm)?;
        let target = Target::subject(realm, subject);
        let disable = || async {
            let entries = vec![NewEntry::subject(target).in_realm(realm)];
            let records = vec![self.disabling(caller, realm, subject).await?];
            let events = vec![event(EventKind::SubjectDisabled, realm).subject(subject).reason(&notice.reason)];
            Ok(self.store.commit(Change { entries, records, events, ..Change::default() }).await?)
        };
        let revision = self.turns.retrying(target, disable).await?;
        self.announce(caller, "disabled a subject", realm, revision, notice).await
    }

    pub async fn enable_subject(&self, caller: &Client, realm: &str, subject: &str) -> Result<()> {
        caller.require_realm(realm)?;
        let target = Target::subject(realm, subject);
        let enable = || async {
            let records = vec![self.enabling(caller, target).await?];
            let events = vec![event(EventKind::SubjectEnabled, realm).subject(subject)];
            Ok(self.store.commit(Change { records, events, ..Change::default() }).await?)
        };
        self.turns.retrying(target, enable).await?;
        tracing::info!(realm, by = caller.name, "enabled a subject");
        Ok(())
    }
}
