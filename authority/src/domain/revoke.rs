//! Revoking a token, a session or a subject.

use super::{Core, Notice, Result, Revoked};
use crate::caller::event;
use crate::model::{Client, Event, EventKind, NewEntry};
use crate::secrets::refresh_token::Presented;
use crate::store::Change;
use countersign_shared::ids::SessionId;
use countersign_shared::{clock::Time, reason::Reason, revocation::Target, verify};

pub enum Revocation {
    Token(String),
    TokenId(String),
    Session(SessionId),
    Subject(String),
}

impl Core {
    /// `named` is the realm of an id or a subject. A token carries its own.
    pub async fn revoke(&self, caller: &Client, named: String, what: Revocation, notice: &Notice) -> Result<Revoked> {
        caller.require_realm(&named)?;
        let about = |realm: &str| event(EventKind::Revocation, realm).reason(&notice.reason);
        let (realm, done, revision) = match what {
            Revocation::Token(token) if verify::is_refresh_token(&token) => {
                let token = self.moment().await?.view.keys.macs.read(&token)?;
                let (realm, id) = token.session();
                caller.require_realm(realm)?;
                let revision = match &token {
                    Presented::Stateless(session) => {
                        self.require_own_realm(realm)?;
                        let event = about(realm).session(session).detail("one session");
                        // Its other refresh tokens may name a later end.
                        self.write_once(NewEntry { sessions_until: None, ..NewEntry::session(session) }, event).await?
                    }
                    Presented::Stored(_) => self.revoke_session(realm, id, about(realm)).await?,
                };
                (realm.into(), "revoked a session", revision)
            }
            Revocation::Token(token) => {
                let token = self.authentic(&token, &self.moment().await?).await?;
                let claims = token.claims();
                caller.require_realm(&claims.realm)?;
                // A verifier could have made one with another token's id and an earlier expiry.
                let expires = (!token.is_symmetric()).then(|| Time::from_seconds(claims.exp));
                let entry = NewEntry::token(Target::token(&claims.realm, &claims.jti), expires);
                let event = Event { session: claims.sid.clone(), ..about(&claims.realm) };
                let event = event.subject(&claims.sub).target(&claims.jti).detail("one token");
                (claims.realm.clone(), "revoked a token", self.revoke_token(caller, entry, event).await?)
            }
            Revocation::TokenId(id) => {
                let entry = NewEntry::token(self.token_target(&named, &id)?, None);
                let revision = self.revoke_token(caller, entry, about(&named).target(&id).detail("one token")).await?;
                (named, "revoked a token", revision)
            }
            Revocation::Session(id) => {
                let revision = self.revoke_session(&named, id, about(&named)).await?;
                (named, "revoked a session", revision)
            }
            Revocation::Subject(subject) => {
                // Always written: a login since the last such entry is not covered by it.
                let entry = NewEntry::subject(Target::subject(&named, &subject));
                let revision = self.write(entry, about(&named).subject(&subject).detail("every session")).await?;
                (named, "revoked a subject", revision)
            }
        };
        self.announce(caller, done, &realm, revision, notice).await
    }

    async fn write(&self, entry: NewEntry, event: Event) -> Result<u64> {
        let entries = vec![self.fit_to_realm(&event.realm, entry).await?];
        Ok(self.store.commit(Change { entries, events: vec![event], ..Change::default() }).await?)
    }

    async fn revoke_session(&self, realm: &str, id: SessionId, event: Event) -> Result<u64> {
        let event = Event { session: id.to_string(), ..event.detail("one session") };
        self.require_own_realm(realm)?;
        let stored = match self.sessions.session(id).await {
            // Sidecars go on accepting while Redis is down, so revocation must go on too. The log alone is enough.
            Err(_) if self.namespace.is_some() => None,
            stored => stored?,
        };
        let Some(session) = stored else {
            // Its access tokens may outlive its row.
            let entry = NewEntry::unknown_session(Target::session(realm, &id.to_string()));
            return self.write_once(entry.in_realm(realm), event).await;
        };
        // Even an admin must name the realm, since a retry finds no row to take it from.
        if session.realm != realm {
            return Err(Reason::Forbidden.because(format!("the session belongs to another realm than `{realm}`")));
        }
        let mut change = Change { events: vec![event.session(&session)], ..Change::default() };
        change.end_session(session);
        Ok(self.sessions.apply(change).await?)
    }

    /// Writes the entry unless its target is revoked already. Returns a revision that covers it.
    pub(super) async fn write_once(&self, entry: NewEntry, event: Event) -> Result<u64> {
        match self.store.marks(&[entry.target]).await?.get(&entry.target) {
            None => {
                Ok(self.store.commit(Change { entries: vec![entry], events: vec![event], ..Change::default() }).await?)
            }
            Some(mark) => self.covering(mark.revision).await,
        }
    }

    /// The head, or this revision: the head need not show a commit that has not been acknowledged yet.
    pub(super) async fn covering(&self, revision: u64) -> Result<u64> {
        Ok(self.store.head().await?.ledger.head.revision.max(revision))
    }
}
