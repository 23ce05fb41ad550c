//! The stored sessions, wherever they are kept, and which of them are live.

use crate::audit::caller::event;
use crate::model::{Client, Event, EventKind, Group, NewEntry, Session};
use crate::replica::{ConfigSnapshot, Replica};
use crate::rules::refresh;
use crate::store::{Change, Head, SessionStore, Store};
use crate::{Result, config::Config};
use countersign_shared::{clock::Clock, reason::Reason};
use countersign_shared::{clock::Time, ids::SessionId, revocation::Target};
use futures_util::future::try_join_all;
use std::sync::Arc;

/// Sessions that are read, or ended, at once.
pub const BATCH: usize = 500;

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
    pub async fn stored(&self, id: SessionId) -> Result<Option<Session>> {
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

    /// Ends sessions in one commit, each with an event. Returns a revision that covers them.
    pub async fn end_all(&self, sessions: Vec<Session>, reason: &str) -> Result<u64> {
        if sessions.is_empty() {
            // An empty commit comes after every write whose effect the caller has seen.
            return Ok(self.store.commit(Change::default()).await?);
        }
        let mut change = Change::default();
        for session in sessions {
            let ended = event(EventKind::Revocation, &session.realm)
                .session(&session)
                .reason(reason)
                .detail("one session");
            change.events.push(ended);
            change.end_session(session);
        }
        Ok(self.session_store.apply(change).await?)
    }

    /// Ends up to [`BATCH`] sessions of a realm, by their ids.
    pub async fn end_listed(&self, realm: &str, ids: &[SessionId], reason: &str) -> Result<()> {
        let found = try_join_all(ids.iter().map(|id| self.stored(*id))).await?;
        // Redis may have lost one whose access tokens live.
        if self.replica.keeps_sessions_in_redis() {
            let missing = ids.iter().zip(&found).filter(|(_, found)| found.is_none());
            let target = |(id, _): (&SessionId, _)| Target::session(realm, &id.to_string());
            let mut targets: Vec<_> = missing.map(target).collect();
            let marks = self.store.marks(&targets).await?;
            targets.retain(|target| !marks.contains_key(target));
            let entry = |target| NewEntry::unknown_session(target).in_realm(realm);
            let change = Change {
                entries: targets.into_iter().map(entry).collect(),
                ..Change::default()
            };
            self.store.commit(change).await?;
        }
        self.end_all(found.into_iter().flatten().collect(), reason)
            .await?;
        Ok(())
    }

    /// Ends a session and those that were begun from it.
    ///
    /// Whoever begins one looks afterwards whether its parent still stands, and this looks for
    /// children again afterwards. So one of the two sees the other.
    pub(crate) async fn end_family(&self, parent: Session, reason: &str) -> Result<u64> {
        let subject = parent.subject_target();
        let id = parent.id;
        let is_child = |session: &Session| session.parent == Some(id);
        let mut family = self.stored_of(subject, is_child).await?;
        // The parent goes last, so that a call that fails half way can be made again.
        family.push(parent);
        for batch in family.chunks(BATCH) {
            self.end_all(batch.to_vec(), reason).await?;
        }
        self.end_where(subject, is_child, reason).await
    }

    /// Ends those of a subject's sessions that pass a test. Returns a revision that covers them.
    pub async fn end_where(
        &self,
        subject: Target,
        test: impl Fn(&Session) -> bool,
        reason: &str,
    ) -> Result<u64> {
        for batch in self.stored_of(subject, test).await?.chunks(BATCH) {
            self.end_all(batch.to_vec(), reason).await?;
        }
        self.end_all(Vec::new(), reason).await
    }

    /// Those that have idled out are among them, as their access tokens may live.
    async fn stored_of(
        &self,
        subject: Target,
        test: impl Fn(&Session) -> bool,
    ) -> Result<Vec<Session>> {
        let group = Group::Subject(subject);
        let mut found = Vec::new();
        let mut after = None;
        loop {
            let page = self.group(&group, after, BATCH).await?;
            let is_last = page.len() < BATCH;
            after = page.last().map(|session| session.id);
            found.extend(page.into_iter().filter(&test));
            if is_last {
                return Ok(found);
            }
        }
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
        let found = self.live(id).await?;
        let visible = found.filter(|session| caller.has_realm(&session.realm));
        visible.ok_or_else(|| {
            Reason::NotFound.because("no live session has that id; a stateless one is not stored")
        })
    }

    /// In whichever realm.
    pub async fn live(&self, id: SessionId) -> Result<Option<Session>> {
        let stored = Vec::from_iter(self.stored(id).await?);
        let (mut live, _) = self.split_live(stored, self.clock.now()).await?;
        Ok(live.pop())
    }

    /// Changes when sessions may have been ended all at once, with no entry in the log.
    pub fn cut_off_mark(&self) -> String {
        let snapshot = self.replica.snapshot();
        let keys: Vec<_> = snapshot.keys.ring.macs.iter().map(|key| key.id).collect();
        let ledger = &self.replica.last_head().ledger;
        let era = ledger.lowering.map_or(0, |lowering| lowering.era.revision);
        let home = ledger.redis.as_ref().map_or("", |home| &home.epoch);
        format!("{keys:?} {era} {home}")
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
