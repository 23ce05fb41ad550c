//! The stored sessions, wherever they are kept, and which of them are live.

use crate::model::{Client, Event, Group, Session};
use crate::replica::{ConfigSnapshot, Replica};
use crate::rules::refresh;
use crate::store::{Change, Head, SessionStore, Store};
use crate::{Result, config::Config};
use countersign_shared::{clock::Clock, reason::Reason};
use countersign_shared::{clock::Time, ids::SessionId};
use std::sync::Arc;

pub struct Sessions {
    config: Arc<Config>,
    clock: Clock,
    store: Arc<dyn Store>,
    session_store: Arc<dyn SessionStore>,
    replica: Arc<Replica>,
}

impl Sessions {
    pub(crate) fn new(
        config: &Arc<Config>,
        clock: &Clock,
        store: &Arc<dyn Store>,
        session_store: &Arc<dyn SessionStore>,
        replica: &Arc<Replica>,
    ) -> Self {
        Self {
            config: config.clone(),
            clock: clock.clone(),
            store: store.clone(),
            session_store: session_store.clone(),
            replica: replica.clone(),
        }
    }

    /// It may have expired, or have been revoked in the log.
    pub(crate) async fn stored(&self, id: SessionId) -> Result<Option<Session>> {
        Ok(self.session_store.session(id).await?)
    }

    /// A page of the group's stored sessions, live or not.
    pub(crate) async fn group(
        &self,
        group: &Group,
        after: Option<SessionId>,
        limit: usize,
    ) -> Result<Vec<Session>> {
        Ok(self.session_store.group(group, after, limit).await?)
    }

    /// The first stored sessions of each group, live or not.
    pub(crate) async fn groups(&self, groups: &[Group], limit: usize) -> Result<Vec<Vec<Session>>> {
        Ok(self.session_store.groups(groups, limit).await?)
    }

    /// Ends a session, and returns the revision of its entry.
    pub(crate) async fn end(&self, session: Session, event: Event) -> Result<u64> {
        let mut change = Change {
            events: vec![event],
            ..Change::default()
        };
        change.end_session(session);
        Ok(self.session_store.apply(change).await?)
    }

    /// A change that has only routine events, as a stateless session's may, waits for no commit.
    pub(crate) async fn apply(&self, mut change: Change) -> Result<()> {
        if self.config.audit.routine_retention.is_zero() {
            change.events.retain(|event| !event.is_routine());
        }
        if !change.sessions.is_empty() {
            self.session_store.apply(change).await?;
        } else if change.needs_commit() {
            self.store
                .commit(Change {
                    groups: Vec::new(),
                    ..change
                })
                .await?;
        } else {
            self.store.note(change.events);
        }
        Ok(())
    }

    /// A page of the group's live sessions, and where the next page starts. The group names a realm
    /// of the caller's.
    pub async fn list_sessions(
        &self,
        group: &Group,
        after: Option<SessionId>,
        size: usize,
    ) -> Result<(Vec<Session>, Option<SessionId>)> {
        // Dead rows are skipped in bulk, so that a subject who was signed out everywhere does not
        // get empty pages.
        let read = size.max(1000) + 1;
        let stored = self.session_store.group(group, after, read).await?;
        let last_read = stored
            .last()
            .map(|session| session.id)
            .filter(|_| stored.len() == read);
        let (mut live, _) = self.split_live(stored, self.clock.now()).await?;
        if live.len() <= size {
            return Ok((live, last_read));
        }
        live.truncate(size);
        let next = live.last().map(|session| session.id);
        Ok((live, next))
    }

    pub async fn live_session(&self, caller: &Client, id: SessionId) -> Result<Session> {
        let stored = self
            .session_store
            .session(id)
            .await?
            .filter(|session| caller.has_realm(&session.realm));
        let (mut live, _) = self
            .split_live(Vec::from_iter(stored), self.clock.now())
            .await?;
        live.pop().ok_or_else(|| {
            Reason::NotFound.because("no live session has that id; a stateless one is not stored")
        })
    }

    /// The sessions that could still be refreshed, and the rest.
    pub(crate) async fn split_live(
        &self,
        sessions: Vec<Session>,
        now: Time,
    ) -> Result<(Vec<Session>, Vec<Session>)> {
        let mut targets: Vec<_> = sessions.iter().flat_map(Session::targets).collect();
        targets.sort_unstable();
        targets.dedup();
        let marks = self.store.marks(&targets).await?;
        let unexpired = |session: &Session| match self.config.profiles.get(&session.profile) {
            Some(profile) => refresh::check_unexpired(session, profile, now).is_ok(),
            // Another replica may have the profile.
            None => now < session.expires_at,
        };
        let snapshot = self.replica.snapshot();
        let head = self.replica.last_head();
        let stands = |session: &Session| {
            !session.is_revoked(&marks) && !is_cut_off(session, &snapshot, &head)
        };
        Ok(sessions
            .into_iter()
            .partition(|session| unexpired(session) && stands(session)))
    }
}

/// Whether a session was ended with all others of its kind. It has no entry, so its access tokens
/// may still work.
pub(crate) fn is_cut_off(session: &Session, snapshot: &ConfigSnapshot, head: &Head) -> bool {
    let has_lost_its_key = !session.stateless && snapshot.keys.macs.has_lost(session.mac_key);
    has_lost_its_key || head.ledger.has_lost_track_of(session)
}
