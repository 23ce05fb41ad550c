//! Who is signed in, and changes to their sessions.

use super::replica::View;
use super::{Core, Notice, Result, Revoked, retrying};
use crate::caller::event;
use crate::model::{Client, EventKind, Group, Role, Session};
use crate::rules::refresh;
use crate::store::{Change, Head, SessionWrite};
use countersign_shared::{claims::Object, reason::Reason};
use countersign_shared::{clock::Time, ids::SessionId};

/// Sessions ended in one commit.
const BATCH: usize = 500;

impl Core {
    /// A page of the group's live sessions, and where the next page starts. The group names a realm of the caller's.
    pub async fn list_sessions(
        &self,
        group: &Group,
        after: Option<SessionId>,
        size: usize,
    ) -> Result<(Vec<Session>, Option<SessionId>)> {
        // Dead rows are skipped in bulk, so that a subject who was signed out everywhere does not get empty pages.
        let read = size.max(1000) + 1;
        let stored = self.sessions.group(group, after, read).await?;
        let last_read = stored.last().map(|session| session.id).filter(|_| stored.len() == read);
        let (mut live, _) = self.split_live(stored, self.clock.now()).await?;
        if live.len() <= size {
            return Ok((live, last_read));
        }
        live.truncate(size);
        let next = live.last().map(|session| session.id);
        Ok((live, next))
    }

    /// Returns how many it ended.
    pub async fn revoke_other_sessions(
        &self,
        caller: &Client,
        id: SessionId,
        notice: &Notice,
    ) -> Result<(Revoked, u64)> {
        let kept = self.live_session(caller, id).await?;
        let (group, mut after, mut ended) = (Group::Subject(kept.subject_target()), None, 0);
        loop {
            // Those that have idled out are ended too, as their access tokens may live.
            let page = self.sessions.group(&group, after, BATCH).await?;
            let (is_last, mut change) = (page.len() < BATCH, Change::default());
            after = page.last().map(|session| session.id);
            let (live, dead) = self.split_live(page, self.clock.now()).await?;
            ended += live.iter().filter(|session| session.id != id).count() as u64;
            for session in live.into_iter().chain(dead).filter(|session| session.id != id) {
                let event = event(EventKind::Revocation, &session.realm).session(&session).reason(&notice.reason);
                change.events.push(event.detail(format!("every session but {id}")));
                change.end_session(session);
            }
            self.apply(change).await?;
            if is_last {
                break;
            }
        }
        // An empty commit comes after every write whose effect was seen above, another call's included.
        let revision = self.store.commit(Change::default()).await?;
        Ok((self.announce(caller, "revoked a subject's other sessions", &kept.realm, revision, notice).await?, ended))
    }

    pub async fn set_session_claims(&self, caller: &Client, id: SessionId, claims: &Object) -> Result<Session> {
        retrying(|| async {
            let (moment, old) = (self.issuing_moment().await?, self.live_session(caller, id).await?);
            if old.owner != caller.name && !caller.has_role(Role::Admin) {
                return Err(Reason::Forbidden.because("the session was started by another client"));
            }
            caller.require_audiences(&old.audience)?;
            let new = Session { version: old.version + 1, claims: claims.clone(), ..old };
            // A trial, so that claims that make the token too long fail now and not at every refresh.
            self.mint(&new, &[0; 32], self.config.profile(&new.profile)?, &moment).await?;
            let events = vec![event(EventKind::ClaimsChanged, &new.realm).session(&new)];
            self.apply(Change { sessions: vec![SessionWrite::Update(new.clone())], events, ..Change::default() })
                .await?;
            Ok(new)
        })
        .await
    }

    pub async fn live_session(&self, caller: &Client, id: SessionId) -> Result<Session> {
        let stored = self.sessions.session(id).await?.filter(|session| caller.has_realm(&session.realm));
        let (mut live, _) = self.split_live(Vec::from_iter(stored), self.clock.now()).await?;
        live.pop().ok_or_else(|| Reason::NotFound.because("no live session has that id; a stateless one is not stored"))
    }

    /// The sessions that could still be refreshed, and the rest.
    pub(super) async fn split_live(&self, sessions: Vec<Session>, now: Time) -> Result<(Vec<Session>, Vec<Session>)> {
        let mut targets: Vec<_> = sessions.iter().flat_map(Session::targets).collect();
        targets.sort_unstable();
        targets.dedup();
        let marks = self.store.marks(&targets).await?;
        let unexpired = |session: &Session| match self.config.profiles.get(&session.profile) {
            Some(profile) => refresh::check_unexpired(session, profile, now).is_ok(),
            // Another replica may have the profile.
            None => now < session.expires_at,
        };
        let (view, head) = (self.replica.view(), self.replica.last_head());
        let stands = |session: &Session| !session.is_revoked(&marks) && !is_cut_off(session, &view, &head);
        Ok(sessions.into_iter().partition(|session| unexpired(session) && stands(session)))
    }
}

/// Whether a session was ended with all others of its kind. It has no entry, so its access tokens may still work.
pub(super) fn is_cut_off(session: &Session, view: &View, head: &Head) -> bool {
    let has_lost_its_key = !session.stateless && view.keys.macs.has_lost(session.mac_key);
    has_lost_its_key || head.ledger.has_lost_track_of(session)
}
