//! Subjects who may not sign in.

use super::{Core, Notice, Result, Revoked};
use crate::caller::event;
use crate::model::{Client, EventKind, NewEntry};
use crate::store::{Change, RecordWrite};
use countersign_shared::{clock::Time, reason::Reason, revocation::Target};

fn record(subject: Target) -> String {
    format!("disabled/{}", hex::encode(subject.0))
}

/// The write that disables a subject, for a change that also logs it.
pub fn disabling(realm: &str, subject: &str, now: Time) -> RecordWrite {
    RecordWrite::put(
        record(Target::subject(realm, subject)),
        &serde_json::json!({"realm": realm, "subject": subject, "since": now}),
    )
}

pub fn enabling(subject: Target) -> RecordWrite {
    RecordWrite::delete(record(subject))
}

impl Core {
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
        let (entries, records) =
            (vec![NewEntry::subject(target).in_realm(realm)], vec![disabling(realm, subject, self.clock.now())]);
        let events = vec![event(EventKind::SubjectDisabled, realm).subject(subject).reason(&notice.reason)];
        let revision = self.store.commit(Change { entries, records, events, ..Change::default() }).await?;
        self.announce(caller, "disabled a subject", realm, revision, notice).await
    }

    pub async fn enable_subject(&self, caller: &Client, realm: &str, subject: &str) -> Result<()> {
        caller.require_realm(realm)?;
        let records = vec![enabling(Target::subject(realm, subject))];
        let events = vec![event(EventKind::SubjectEnabled, realm).subject(subject)];
        self.store.commit(Change { records, events, ..Change::default() }).await?;
        tracing::info!(realm, by = caller.name, "enabled a subject");
        Ok(())
    }
}
