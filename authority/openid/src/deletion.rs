//! Deleting an application, and ending its sessions.
//!
//! Each of its sessions has a record that lists it. The commit that deletes the application leaves
//! a marker, which stays until that list is empty, so any replica finishes what another began.

use crate::outside::{bar_key, is_document_url, plain_url};
use crate::{Application, Provider, manage};
use countersign_core::Result;
use countersign_core::model::{Client, EventKind, Session};
use countersign_core::sessions::BATCH;
use countersign_core::sidecars::{Notice, Revoked};
use countersign_core::store::{Change, RecordWrite, retrying};
use countersign_shared::clock::Time;
use countersign_shared::ids::{SessionId, Tag};
use serde::{Deserialize, Serialize};
use std::time::Duration;

const MARKERS: &str = "application-deletion/";
const LOOK_EVERY: Duration = Duration::from_secs(10);

fn list_of(application: Tag) -> String {
    format!("application-session/{application}/")
}

/// One session in an application's list.
#[derive(Serialize, Deserialize)]
pub(crate) struct Listed {
    session: SessionId,
    /// The scopes that it asked for, and did not get.
    pub withheld: Vec<String>,
}

pub(crate) fn listing_key(application: &Application, session: SessionId) -> String {
    format!("{}{session}", list_of(application.id))
}

/// The write that lists a session as its application's.
pub(crate) fn listing(
    application: &Application,
    session: &Session,
    withheld: &[String],
) -> RecordWrite {
    let listed = Listed {
        session: session.id,
        withheld: withheld.into(),
    };
    // Its last token may be accepted for the longest leeway after that.
    let until: Time = session.ends_at + Duration::from_secs(3600);
    RecordWrite::put(listing_key(application, session.id), &listed).until(until)
}

impl Provider {
    pub async fn delete_application(
        &self,
        caller: &Client,
        name: &str,
        notice: &Notice,
    ) -> Result<Revoked> {
        let deleted = retrying(|| self.remove(caller, name, &notice.reason)).await?;
        let revision = match deleted {
            Some(id) => self.end_sessions_of(id).await?,
            None => self.core.store.covering(0).await?,
        };
        let done = "deleted an application";
        self.core
            .confirmations
            .announce(caller, done, self.realm(), revision, notice)
            .await
    }

    /// Returns its id. One that is known by a document is also barred, even if it has never come.
    async fn remove(&self, caller: &Client, name: &str, reason: &str) -> Result<Option<Tag>> {
        let key = manage::record_key(name);
        let mut change = Change::default();
        let stored = if is_document_url(name) {
            self.require_may_bar(caller)?;
            plain_url(name)?;
            change.records.push(RecordWrite::put(bar_key(name), &name));
            self.read::<Application>(&key).await?
        } else {
            Some(self.managed(caller, name).await?)
        };
        let kind = EventKind::ApplicationDeleted;
        let mut event = self.accounts.event(kind, "").target(name);
        let mut version = 0;
        if let Some(stored) = &stored {
            let id = stored.value.id;
            change
                .records
                .push(RecordWrite::put(format!("{MARKERS}{id}"), &id));
            event = self.application_event(kind, &stored.value);
            version = stored.version;
        }
        change
            .records
            .push(RecordWrite::delete(key).expecting(version));
        change.events.push(event.reason(reason));
        self.core.store.commit(change).await?;
        Ok(stored.map(|stored| stored.value.id))
    }

    /// Returns a revision that covers them all.
    async fn end_sessions_of(&self, application: Tag) -> Result<u64> {
        let store = &self.core.store;
        let sessions = &self.core.sessions;
        loop {
            let listed = store.records(&list_of(application), "", BATCH).await?;
            if listed.is_empty() {
                break;
            }
            let mut ids = Vec::new();
            for record in &listed {
                ids.push(record.parse::<Listed>()?.session);
            }
            let reason = "its application was deleted";
            sessions.end_listed(self.realm(), &ids, reason).await?;
            let unlisted = listed.iter().map(|record| RecordWrite::delete(&record.key));
            self.write(unlisted.collect()).await?;
        }
        let change = Change {
            records: vec![RecordWrite::delete(format!("{MARKERS}{application}"))],
            ..Change::default()
        };
        let revision = store.commit(change).await?;
        Ok(store.covering(revision).await?)
    }

    /// Never returns.
    pub(crate) async fn keep_deleting(&self) {
        loop {
            // A failure has been logged, and the next round tries again.
            let _ = self.finish_deletions().await;
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    async fn finish_deletions(&self) -> Result<()> {
        for marker in self.core.store.records(MARKERS, "", BATCH).await? {
            self.end_sessions_of(marker.parse()?).await?;
        }
        Ok(())
    }
}
