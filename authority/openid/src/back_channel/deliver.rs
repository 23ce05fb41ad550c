//! Delivering notices, as logout tokens.
//!
//! Each application has a queue of its own, in order of time, and a share of the connections. So
//! one that does not answer holds up no other.

use super::{Recipient, sortable};
use crate::{Parameters, Provider};
use anyhow::ensure;
use countersign_core::Result;
use countersign_core::model::{Event, EventKind};
use countersign_core::store::{Change, Record, RecordWrite};
use countersign_shared::ids::{Tag, TokenId};
use countersign_shared::{clock::Time, logging};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::{collections::HashMap, sync::Arc, time::Duration};
use tokio::{sync::Notify, task::JoinSet, time::sleep};

const NOTICES: &str = "logout-notice/";
/// Requests in flight from one replica: to one application, and in all.
const EACH: usize = 8;
const IN_ALL: usize = 512;
const IDLE: Duration = Duration::from_secs(1);
/// How long a replica has for one try, before another may take over.
const CLAIM: Duration = Duration::from_secs(30);
/// Seconds before each further try: about a day in all.
const PAUSES: [u64; 12] = [
    1, 5, 30, 120, 300, 900, 1800, 3600, 7200, 14_400, 28_800, 28_800,
];
/// How long a notice that is due may wait for its turn.
const KEPT: Duration = Duration::from_secs(7 * 86_400);
const TOKEN_LIFE: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
struct Notice {
    recipient: Recipient,
    due: Time,
    tries: usize,
}

fn queue_of(application: Tag) -> String {
    format!("{NOTICES}{application}/")
}

impl Notice {
    fn key(&self) -> String {
        let queue = queue_of(self.recipient.application_id);
        format!("{queue}{}/{}", sortable(self.due), self.recipient.session)
    }

    fn put(&self) -> RecordWrite {
        RecordWrite::put(self.key(), self).until(self.due + KEPT)
    }
}

pub(super) fn first_notice(recipient: Recipient, due: Time) -> RecordWrite {
    let notice = Notice {
        recipient,
        due,
        tries: 0,
    };
    notice.put()
}

#[derive(Default)]
struct InFlight {
    tasks: JoinSet<()>,
    applications: HashMap<tokio::task::Id, Tag>,
}

impl InFlight {
    fn room_for(&self, application: Tag) -> usize {
        let its_own = self.applications.values().filter(|id| **id == application);
        (EACH - its_own.count()).min(IN_ALL - self.applications.len())
    }

    /// Never returns while none is in flight.
    async fn one_ends(&mut self) {
        let id = match self.tasks.join_next_with_id().await {
            Some(Ok((id, ()))) => id,
            Some(Err(error)) => error.id(),
            None => return std::future::pending().await,
        };
        self.applications.remove(&id);
    }
}

impl Provider {
    /// Never returns.
    pub(super) async fn keep_delivering(self: &Arc<Self>, noticed: &Notify) {
        let mut in_flight = InFlight::default();
        loop {
            // A failure has been logged, and the next round tries again.
            let _ = self.start_due(&mut in_flight).await;
            tokio::select! {
                () = in_flight.one_ends() => {}
                () = noticed.notified() => {}
                () = sleep(IDLE) => {}
            }
        }
    }

    /// Looks at the head of each queue.
    async fn start_due(self: &Arc<Self>, in_flight: &mut InFlight) -> Result<()> {
        let store = &self.core.store;
        let mut after = String::new();
        loop {
            let records = store.records(NOTICES, &after, EACH).await?;
            let Some(first) = records.first() else {
                return Ok(());
            };
            let application = first.parse::<Notice>()?.recipient.application_id;
            let queue = queue_of(application);
            let its_own = records.iter().filter(|one| one.key.starts_with(&queue));
            for record in its_own.take(in_flight.room_for(application)) {
                if let Some(notice) = self.claim(record).await? {
                    let task = in_flight.tasks.spawn(self.clone().deliver(notice));
                    in_flight.applications.insert(task.id(), application);
                }
            }
            after = format!("{queue}~");
        }
    }

    /// `None` if it is not due, or another replica has taken it.
    async fn claim(&self, record: &Record) -> Result<Option<Notice>> {
        let mut notice: Notice = record.parse()?;
        let now = self.core.clock.now();
        if now < notice.due {
            return Ok(None);
        }
        notice.due = now + CLAIM;
        notice.tries += 1;
        let taken = RecordWrite::delete(&record.key).expecting(record.version);
        let claimed = self.write(vec![taken, notice.put()]).await;
        Ok(claimed.ok().map(|()| notice))
    }

    async fn deliver(self: Arc<Self>, mut notice: Notice) {
        let mut change = Change::default();
        let claim = notice.key();
        if let Err(error) = self.send(&notice.recipient).await {
            let recipient = &notice.recipient;
            let cause = logging::chain(&*error);
            let application = &recipient.application;
            let tries = notice.tries;
            tracing::warn!(application, tries, ?cause, "a logout was not delivered");
            match PAUSES.get(tries - 1) {
                Some(pause) => {
                    notice.due = self.core.clock.now() + Duration::from_secs(*pause);
                    change.records.push(notice.put());
                }
                None => change.events.push(self.given_up(recipient, cause)),
            }
        }
        if change.records.iter().all(|write| write.key != claim) {
            change.records.push(RecordWrite::delete(claim));
        }
        // If this fails, the claim runs out and it is sent again.
        let _ = self.core.store.commit(change).await;
    }

    fn given_up(&self, recipient: &Recipient, cause: String) -> Event {
        let kind = EventKind::LogoutUndelivered;
        let event = Event {
            session: recipient.session.to_string(),
            ..self.accounts.event(kind, &recipient.subject)
        };
        event.target(&recipient.application).reason(cause)
    }

    async fn send(&self, recipient: &Recipient) -> anyhow::Result<()> {
        // An admin may have mended the URI since.
        let application = self.application(&recipient.application).await?;
        let application = application.filter(|found| found.id == recipient.application_id);
        let (uri, algorithm) = match application.as_ref().map(|found| &found.registration) {
            Some(now) => (&now.backchannel_logout_uri, now.id_token_algorithm),
            None => (&recipient.uri, recipient.algorithm),
        };
        if uri.is_empty() {
            return Ok(());
        }
        let now = self.core.clock.now();
        let claims = json!({
            "iss": self.issuer(),
            "aud": recipient.application,
            "sub": recipient.subject,
            "sid": recipient.session,
            "iat": now.seconds(),
            "exp": (now + TOKEN_LIFE).seconds(),
            "jti": TokenId::random(),
            "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
        });
        let keys = &self.core.keys;
        let token = keys.sign_with_id_key(algorithm, "logout+jwt", claims);
        let form = Parameters::default().with("logout_token", &token.await?);
        let (status, _) = self.fetcher.post_form(uri, form.encode()).await?;
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}
