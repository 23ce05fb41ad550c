//! Starting sessions.

use super::{Core, Result, TokenPair, sessions::is_cut_off};
use crate::caller::event;
use crate::config::{CLIENTS_REALM, MOST_SESSIONS, Profile};
use crate::model::{ANY, Client, Digest, EventKind, Session};
use crate::rules::{admission, login, login::Login};
use crate::store::{self, Change, SessionWrite};
use countersign_shared::ids::{self, SessionId};
use countersign_shared::{reason::Reason, revocation::Target};
use std::collections::BTreeMap;
use zeroize::Zeroizing;

/// The most members of a group that one attempt reads.
const GROUP_PAGE: usize = 2 * MOST_SESSIONS;

/// The most displaced sessions that a new one names. A login ends more only after a limit was lowered.
const MOST_NAMED: usize = 8;

impl Core {
    pub async fn issue(&self, caller: &Client, mut login: Login) -> Result<TokenPair> {
        caller.require_realm(&login.realm)?;
        self.require_own_realm(&login.realm)?;
        if login.realm == CLIENTS_REALM {
            return Err(
                Reason::Forbidden.because("the realm `clients` is for service clients' own tokens, from /oauth/token")
            );
        }
        if login.audience.is_empty() {
            let only = caller.audiences.first().filter(|only| caller.audiences.len() == 1 && *only != ANY);
            let missing = || Reason::InvalidArgument.because("audience must name the service that the token is for");
            login.audience.push(only.ok_or_else(missing)?.clone());
        }
        caller.require_audiences(&login.audience)?;
        let profile = self.config.profile(&login.profile)?;
        let subject = Target::subject(&login.realm, &login.subject);
        self.limit_issue(caller, Some(subject), login.origin.ip).await?;
        self.turns.retrying(subject, || self.try_issue(caller, &login, subject, profile)).await
    }

    async fn try_issue(&self, caller: &Client, login: &Login, subject: Target, profile: &Profile) -> Result<TokenPair> {
        // The stamp first: a subject who is disabled after it was read gets an entry above it.
        let moment = self.issuing_moment().await?;
        self.require_enabled(subject).await?;
        let secret = Zeroizing::new(ids::random());
        let mut session = Session {
            id: SessionId(uuid::Uuid::now_v7().into_bytes()),
            owner: caller.name.clone(),
            stamp: login.stamp.unwrap_or(moment.head.ledger.head.revision),
            secret: Digest::of(&*secret),
            mac_key: moment.view.keys.macs.newest(),
            ..login::begin(login.clone(), profile, moment.now)
        };
        let signed_out = || Reason::TokenRevoked.because("the user was signed out meanwhile; sign in again");
        if login.stamp.is_some() && session.is_revoked(&self.store.marks(&[subject]).await?) {
            return Err(signed_out());
        }
        let mut replaced = None;
        if let Some(id) = login.replaces {
            let old = self
                .live_session(caller, id)
                .await
                .map_err(|refusal| if refusal.reason == Reason::NotFound { signed_out() } else { refusal })?;
            (session.ends_at, session.expires_at) =
                (session.ends_at.min(old.ends_at), session.expires_at.min(old.ends_at));
            (session.displaced, replaced) = (vec![id], Some(old));
        }
        let (pair, mut change) = self.mint(&session, &secret, profile, &moment).await?;
        if let Some(most) = login.longest_token.filter(|most| pair.access_token.len() > *most) {
            let (length, advice) =
                (pair.access_token.len(), "name fewer audiences, or use a profile with opaque tokens");
            return Err(Reason::FailedPrecondition
                .because(format!("the access token would be {length} bytes, and a cookie holds {most}; {advice}")));
        }
        self.make_room(&session, profile, login.replace_existing, &mut change).await?;
        let kind = if login.stamp.is_some() { EventKind::Login } else { EventKind::Issue };
        let mut began = event(kind, &session.realm).session(&session).origin(&session.origin);
        began.detail = format!("for {} through {}", session.audience.join(", "), session.client_id);
        if let Some(old) = replaced {
            began.reason = format!("a switch of organization, which ends session {}", old.id);
            // The update makes it conflict with anything else that has changed or ended the session since it was read.
            change.sessions.push(SessionWrite::Update(Session { version: old.version + 1, ..old.clone() }));
            change.end_session(old);
        }
        change.events.push(began);
        let ended = change.sessions.iter().filter(|write| matches!(write, SessionWrite::Remove(_)));
        session.displaced = ended.map(|write| write.session().id).take(MOST_NAMED).collect();
        change.sessions.extend((!session.stateless).then_some(SessionWrite::Insert(session)));
        self.apply(change).await?;
        Ok(pair)
    }

    /// Adds to `change` the sessions that must go, and the facts that the decision rests on.
    async fn make_room(
        &self,
        new: &Session,
        profile: &Profile,
        replace_existing: bool,
        change: &mut Change,
    ) -> Result<()> {
        let (mut members, mut is_whole) = (BTreeMap::new(), true);
        for group in admission::groups(new, profile) {
            let page = self.sessions.group(&group, None, GROUP_PAGE).await?;
            is_whole &= page.len() < GROUP_PAGE;
            change.groups.push((group, page.iter().map(|session| session.id).collect()));
            members.extend(page.into_iter().map(|session| (session.id, session)));
        }
        members.retain(|id, _| !new.displaced.contains(id));
        let (live, dead) = self.split_live(members.into_values().collect(), new.created_at).await?;
        let displaced = admission::displaced(new, live, profile, replace_existing)?;

        // A login that was signed out while it ran must not end one that came after. It starts again, stamped anew.
        if displaced.iter().any(|old| old.stamp > new.stamp) && new.is_revoked(&self.store.marks(&new.targets()).await?)
        {
            return Err(store::Error::Conflict.into());
        }

        // A group too large to read, as after a limit was lowered, is first cut down in steps of its own.
        let mut step = Change::default();
        let planned = if is_whole { change } else { &mut step };
        if is_whole || dead.is_empty() {
            for old in displaced {
                let reason = format!("to make room for session {} of {}", new.id, new.subject);
                planned
                    .events
                    .push(event(EventKind::Displacement, &old.realm).session(&old).origin(&new.origin).reason(reason));
                planned.end_session(old);
            }
        }
        let (view, head) = (self.replica.view(), self.replica.last_head());
        for old in dead {
            if is_cut_off(&old, &view, &head) {
                // With its row gone, nothing would find it to end its access tokens.
                planned.end_session(old);
            } else {
                planned.sessions.push(SessionWrite::Discard(old));
            }
        }
        if is_whole {
            return Ok(());
        }
        self.apply(step).await?;
        Err(store::Error::Conflict.into())
    }

    /// A change that has only routine events, as a stateless session's may, waits for no commit.
    pub(super) async fn apply(&self, mut change: Change) -> Result<()> {
        if self.config.audit.routine_retention.is_zero() {
            change.events.retain(|event| !event.is_routine());
        }
        if !change.sessions.is_empty() {
            self.sessions.apply(change).await?;
        } else if change.needs_commit() {
            self.store.commit(Change { groups: Vec::new(), ..change }).await?;
        } else {
            self.store.note(change.events);
        }
        Ok(())
    }
}
