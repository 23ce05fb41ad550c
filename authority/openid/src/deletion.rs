//! Deleting an application, and ending its sessions.
//!
//! Each of its sessions has a record that lists it. The commit that deletes the application leaves
//! a marker, which stays until that list is empty, so any replica finishes what another began.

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
        let deleted = retrying(|| async {
            let stored = self.managed(caller, name).await?;
            let id = stored.value.id;
            let event = self.application_event(EventKind::ApplicationDeleted, &stored.value);
            let change = Change {
                records: vec![
                    RecordWrite::delete(manage::record_key(name)).expecting(stored.version),
                    RecordWrite::put(format!("{MARKERS}{id}"), &id),
                ],
                events: vec![event.reason(&notice.reason)],
                ..Change::default()
            };
            self.core.store.commit(change).await?;
            Ok(id)
        });
        let revision = self.end_sessions_of(deleted.await?).await?;
        let done = "deleted an application";
        self.core
            .confirmations
            .announce(caller, done, self.realm(), revision, notice)
            .await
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
