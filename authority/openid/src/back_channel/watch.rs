//! Finding the watched sessions that have ended.

use super::{Recipient, deliver, sortable};
use crate::{Application, Provider, Stored};
use countersign_core::Result;
use countersign_core::model::{Entry, Session};
use countersign_core::store::RecordWrite;
use countersign_proto::v1::EntryKind;
use countersign_shared::{clock::Time, reason::Reason, revocation::Target};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

/// A watch is found by its session's target. The records of the next two kinds hold its key.
const WATCHES: &str = "logout-watch/";
const BY_SUBJECT: &str = "logout-subject/";
const BY_TIME: &str = "logout-time/";
const POSITION: &str = "logout-position";
const PAGE: usize = 256;
/// The least and the most time between two rounds.
const REST: Duration = Duration::from_millis(50);
const IDLE: Duration = Duration::from_secs(1);
/// How long after a session's last day its end is still told, as after an outage.
const KEPT: Duration = Duration::from_secs(7 * 86_400);

#[derive(Serialize, Deserialize)]
struct Watch {
    recipient: Recipient,
    subject_key: String,
    /// When the session idles out, unless it has been refreshed since.
    look_at: Time,
}

/// How far the replicas have looked.
#[derive(PartialEq, Serialize, Deserialize)]
struct Position {
    revision: u64,
    cut_off_mark: String,
}

fn watch_key(session: Target) -> String {
    format!("{WATCHES}{}", hex::encode(session.0))
}

fn subject_prefix(subject: Target) -> String {
    format!("{BY_SUBJECT}{}/", hex::encode(subject.0))
}

impl Watch {
    fn time_key(&self) -> String {
        let session = self.recipient.session;
        format!("{BY_TIME}{}/{session}", sortable(self.look_at))
    }
}

/// The writes that watch a session, if its application wants telling. The log may have passed the
/// session by then, so look afterwards whether it still stands.
pub(crate) fn watching(application: &Application, session: &Session) -> Vec<RecordWrite> {
    let registration = &application.registration;
    if registration.backchannel_logout_uri.is_empty() {
        return Vec::new();
    }
    let key = watch_key(session.target());
    let watch = Watch {
        recipient: Recipient {
            application: application.name.clone(),
            application_id: application.id,
            uri: registration.backchannel_logout_uri.clone(),
            algorithm: registration.id_token_algorithm,
            subject: session.subject.clone(),
            session: session.id,
        },
        subject_key: format!("{}{}", subject_prefix(session.subject_target()), session.id),
        look_at: session.expires_at,
    };
    let writes = [
        RecordWrite::put(&key, &watch),
        RecordWrite::put(&watch.subject_key, &key),
        RecordWrite::put(watch.time_key(), &key),
    ];
    writes
        .map(|write| write.until(session.ends_at + KEPT))
        .into()
}

impl Provider {
    /// Never returns.
    pub(super) async fn keep_watch(&self, noticed: &Notify) {
        let mut changes = self.core.replica.changes();
        loop {
            // A failure has been logged, or another replica came first.
            let has_more = self.watch_round(noticed).await.unwrap_or(false);
            sleep(REST).await;
            if !has_more {
                let _ = timeout(IDLE, changes.changed()).await;
            }
        }
    }

    /// Returns whether more may be waiting.
    async fn watch_round(&self, noticed: &Notify) -> Result<bool> {
        let store = &self.core.store;
        let stored = self.read::<Position>(POSITION).await?;
        if store.records(WATCHES, "", 1).await?.is_empty() {
            // With no position the next watch makes us look at all, so none need be kept up.
            if stored.is_some() {
                self.write(vec![RecordWrite::delete(POSITION)]).await?;
            }
            return Ok(false);
        }
        let log_has_more = self.follow_log(stored).await;
        let more_are_due = self.look_at_due().await;
        noticed.notify_one();
        Ok(log_has_more? | more_are_due?)
    }

    async fn follow_log(&self, stored: Option<Stored<Position>>) -> Result<bool> {
        let state = self.core.replica.call_state().await?;
        let head = state.head.ledger.head.revision;
        let mut reached = Position {
            revision: head,
            cut_off_mark: self.core.sessions.cut_off_mark(),
        };
        match stored.as_ref().map(|stored| &stored.value) {
            Some(from) if from.cut_off_mark != reached.cut_off_mark => self.look_at_all().await?,
            Some(from) if from.revision >= head => return Ok(false),
            Some(from) => {
                let store = &self.core.store;
                let entries = store.entries(from.revision + 1..=head, None, PAGE).await?;
                if let Some(last) = entries.get(PAGE - 1) {
                    reached.revision = last.cursor.revision;
                }
                self.look_at_named(&entries).await?;
            }
            None => self.look_at_all().await?,
        }
        let version = stored.map_or(0, |stored| stored.version);
        let write = RecordWrite::put(POSITION, &reached).expecting(version);
        self.write(vec![write]).await?;
        Ok(reached.revision < head)
    }

    async fn look_at_named(&self, entries: &[Entry]) -> Result<()> {
        let mut sessions = Vec::new();
        for entry in entries {
            match EntryKind::try_from(entry.kind) {
                Ok(EntryKind::Session) => sessions.push(watch_key(entry.target)),
                Ok(EntryKind::Subject) => self.look_below(&subject_prefix(entry.target)).await?,
                _ => {}
            }
        }
        self.look_at(&sessions).await
    }

    async fn look_at_all(&self) -> Result<()> {
        self.look_below(BY_SUBJECT).await
    }

    async fn look_below(&self, prefix: &str) -> Result<()> {
        let mut after = String::new();
        loop {
            let page = self.core.store.records(prefix, &after, PAGE).await?;
            let keys: std::result::Result<Vec<String>, _> =
                page.iter().map(|record| record.parse()).collect();
            self.look_at(&keys?).await?;
            match page.get(PAGE - 1) {
                Some(last) => after.clone_from(&last.key),
                None => return Ok(()),
            }
        }
    }

    async fn look_at_due(&self) -> Result<bool> {
        let end = format!("{BY_TIME}{}/~", sortable(self.core.clock.now()));
        let first = self.core.store.records(BY_TIME, "", 1).await?;
        if first.iter().all(|record| record.key > end) {
            return Ok(false);
        }
        let mut keys = Vec::new();
        for record in self.core.store.records(BY_TIME, "", PAGE).await? {
            if record.key <= end {
                keys.push(record.parse()?);
            }
        }
        self.look_at(&keys).await?;
        Ok(keys.len() == PAGE)
    }

    async fn look_at(&self, keys: &[String]) -> Result<()> {
        try_join_all(keys.iter().map(|key| self.look_at_one(key))).await?;
        Ok(())
    }

    async fn look_at_one(&self, key: &str) -> Result<()> {
        loop {
            let Some(Stored { value, version }) = self.read::<Watch>(key).await? else {
                return Ok(());
            };
            let now = self.core.clock.now();
            let mut writes = vec![RecordWrite::delete(value.time_key())];
            match self.core.sessions.live(value.recipient.session).await? {
                Some(_) if now < value.look_at => return Ok(()),
                Some(session) => {
                    let until = session.ends_at + KEPT;
                    let later = Watch {
                        look_at: session.expires_at.max(now + IDLE),
                        ..value
                    };
                    writes.push(RecordWrite::put(later.time_key(), &key).until(until));
                    let write = RecordWrite::put(key, &later).until(until);
                    writes.push(write.expecting(version));
                }
                None => {
                    writes.push(RecordWrite::delete(key).expecting(version));
                    writes.push(RecordWrite::delete(value.subject_key));
                    writes.push(deliver::first_notice(value.recipient, now));
                }
            }
            match self.write(writes).await {
                // Another replica has seen to it, perhaps before the session ended.
                Err(refusal) if refusal.reason == Reason::Contended => sleep(REST).await,
                written => return written,
            }
        }
    }
}
