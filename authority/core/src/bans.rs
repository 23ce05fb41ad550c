//! Subjects who may not sign in.

use crate::Result;
use crate::model::{Client, Imposer};
use crate::store::{RecordWrite, Store};
use countersign_shared::clock::Clock;
use countersign_shared::{clock::Time, reason::Reason, revocation::Target};
use serde::{Deserialize, Serialize};
use std::{collections::HashSet, sync::Arc};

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

pub struct Bans {
    clock: Clock,
    store: Arc<dyn Store>,
}

impl Bans {
    pub(crate) fn new(clock: &Clock, store: &Arc<dyn Store>) -> Self {
        Self {
            clock: clock.clone(),
            store: store.clone(),
        }
    }

    /// The ban and its version, which is zero if there is none.
    async fn ban(&self, subject: Target) -> Result<(Option<Ban>, u64)> {
        match self.store.record(&record(subject)).await? {
            Some(stored) => Ok((Some(stored.parse()?), stored.version)),
            None => Ok((None, 0)),
        }
    }

    /// The write that disables a subject. Whoever disabled it before keeps a say.
    pub async fn disabling(
        &self,
        caller: &Client,
        realm: &str,
        subject: &str,
    ) -> Result<RecordWrite> {
        let target = Target::subject(realm, subject);
        let (old, version) = self.ban(target).await?;
        let ban = match old {
            Some(old) => Ban {
                by: old.by.and(Imposer::of(caller)),
                ..old
            },
            None => Ban {
                realm: realm.into(),
                subject: subject.into(),
                since: self.clock.now(),
                by: Imposer::of(caller),
            },
        };
        Ok(RecordWrite {
            expects: Some(version),
            ..RecordWrite::put(record(target), &ban)
        })
    }

    /// The write that lifts a subject's ban, if the caller may.
    pub async fn enabling(&self, caller: &Client, subject: Target) -> Result<RecordWrite> {
        let (ban, version) = self.ban(subject).await?;
        if let Some(ban) = ban {
            ban.by.require_of(caller, "the subject was disabled")?;
        }
        Ok(RecordWrite {
            expects: Some(version),
            ..RecordWrite::delete(record(subject))
        })
    }

    /// Whether each is disabled, from one read.
    pub async fn are_disabled(&self, subjects: &[Target]) -> Result<Vec<bool>> {
        let keys: Vec<_> = subjects.iter().copied().map(record).collect();
        let stored = self.store.records_named(&keys).await?;
        let banned: HashSet<_> = stored.iter().map(|ban| &ban.key).collect();
        Ok(keys.iter().map(|key| banned.contains(key)).collect())
    }

    pub async fn require_enabled(&self, subject: Target) -> Result<()> {
        match self.store.record(&record(subject)).await? {
            Some(_) => Err(Reason::SubjectDisabled.because("the subject is disabled")),
            None => Ok(()),
        }
    }
}
