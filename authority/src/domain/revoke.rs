//! Revoking, and the one kind of undoing it.

use super::{Core, Notice, Result, Revoked};
use crate::model::{Client, NewEntry};
use crate::store::Change;
use countersign_shared::ids::{SessionId, TokenId};
use countersign_shared::{clock::Time, reason::Reason, revocation::Target, verify};

pub enum Revocation {
    Token(String),
    TokenId(TokenId),
    Session(SessionId),
    Subject(String),
}

impl Core {
    /// `named` is the realm of an id or a subject. A token carries its own.
    pub async fn revoke(&self, caller: &Client, named: String, what: Revocation, notice: &Notice) -> Result<Revoked> {
        caller.require_realm(&named)?;
        let (realm, done, revision) = match what {
            Revocation::Token(token) if verify::is_refresh_token(&token) => {
                let token = self.moment().await?.view.keys.macs.read(&token)?;
                let (realm, id) = token.session();
                caller.require_realm(realm)?;
                (realm.into(), "revoked a session", self.revoke_session(realm, id).await?)
            }
            Revocation::Token(token) => {
                let token = self.authentic(&token, &self.moment().await?).await?;
                let claims = token.claims();
                caller.require_realm(&claims.realm)?;
                // A verifier could have made one with another token's id and an earlier expiry.
                let expires = (!token.is_symmetric()).then(|| Time::from_seconds(claims.exp));
                let entry = NewEntry::token(Target::token(&claims.realm, &claims.jti), expires);
                (claims.realm.clone(), "revoked a token", self.write_once(entry).await?)
            }
            Revocation::TokenId(id) => {
                let entry = NewEntry::token(Target::token(&named, &id.to_string()), None);
                (named, "revoked a token", self.write_once(entry).await?)
            }
            Revocation::Session(id) => {
                let revision = self.revoke_session(&named, id).await?;
                (named, "revoked a session", revision)
            }
            Revocation::Subject(subject) => {
                // Always written: a login since the last such entry is not covered by it.
                let entries = vec![NewEntry::subject(Target::subject(&named, &subject))];
                (named, "revoked a subject", self.store.commit(Change { entries, ..Change::default() }).await?)
            }
        };
        self.announce(caller, done, &realm, revision, notice).await
    }

    pub async fn reinstate(&self, caller: &Client, realm: &str, id: TokenId, notice: &Notice) -> Result<Revoked> {
        caller.require_realm(realm)?;
        let entries = vec![NewEntry::reinstate(Target::token(realm, &id.to_string()))];
        let revision = self.store.commit(Change { entries, ..Change::default() }).await?;
        self.announce(caller, "reinstated a token", realm, revision, notice).await
    }

    async fn revoke_session(&self, realm: &str, id: SessionId) -> Result<u64> {
        let stored = match self.sessions.session(id).await {
            // Sidecars go on accepting while Redis is down, so revocation must go on too. The log alone is enough.
            Err(_) if self.namespace.is_some() => None,
            stored => stored?,
        };
        let Some(session) = stored else {
            // Its access tokens may outlive its row.
            return self.write_once(NewEntry::session(Target::session(realm, &id.to_string()), None)).await;
        };
        // Even an admin must name the realm, since a retry finds no row to take it from.
        if session.realm != realm {
            return Err(Reason::Forbidden.because(format!("the session belongs to another realm than `{realm}`")));
        }
        let mut change = Change::default();
        change.end_session(session);
        Ok(self.sessions.apply(change).await?)
    }

    /// Writes the entry unless its target is revoked already. Returns a revision that covers it.
    pub(super) async fn write_once(&self, entry: NewEntry) -> Result<u64> {
        match self.store.marks(&[entry.target]).await?.get(&entry.target) {
            None => Ok(self.store.commit(Change { entries: vec![entry], ..Change::default() }).await?),
            // The head need not show a commit that has not been acknowledged yet.
            Some(mark) => Ok(self.store.head().await?.ledger.head.revision.max(mark.revision)),
        }
    }
}
