//! What the holder of an account's token does to its sessions.

use super::{Accounts, OWNER, User};
use countersign_core::model::{Group, Origin, Session};
use countersign_core::{Result, revocation::Revocation, sidecars::Notice, tokens::TokenPair};
use countersign_shared::{ids::SessionId, reason::Reason, ties::Ties, verify};
use std::time::Duration;
use tokio::time::Instant;

/// How long a sign-out waits, so that the user's very next request is refused.
const SIGN_OUT_WAIT: Duration = Duration::from_secs(2);

/// The holder of a good token from an account's login, or of the cookie of our pages.
pub struct SignedIn {
    pub user: User,
    pub session: Session,
    /// The log's revision from before any of this was checked.
    pub stamp: u64,
}

impl Accounts {
    pub async fn signed_in(&self, access_token: &str) -> Result<SignedIn> {
        if verify::is_refresh_token(access_token) {
            return Err(
                Reason::InvalidToken.because("this is a refresh token; send the access token")
            );
        }
        let me = self.holder(access_token).await?;
        self.require_enough(&me.user, &me.session.proof)?;
        Ok(me)
    }

    /// Takes either of a session's tokens.
    async fn holder(&self, token: &str) -> Result<SignedIn> {
        let stamp = self.stamp().await?;
        let claims = self.core.tokens.introspect(&self.owner, token).await?;
        let other = || {
            Reason::InvalidToken.because("the token does not come from a live login to an account")
        };
        // Whichever service holds it could otherwise act on the account.
        if Ties::among(&claims).is_some() {
            return Err(Reason::InvalidToken.because("an exchanged token has no say in an account"));
        }
        let id = claims
            .get("sid")
            .and_then(|sid| sid.as_str()?.parse().ok())
            .ok_or_else(other)?;
        let session = self
            .core
            .sessions
            .live_session(&self.owner, id)
            .await
            .map_err(|refusal| {
                if refusal.reason == Reason::NotFound {
                    other()
                } else {
                    refusal
                }
            })?;
        let is_ours = session.owner == OWNER
            && claims
                .get("sub")
                .is_some_and(|subject| *subject == session.subject);
        let user = self
            .by_id(&session.subject)
            .await?
            .filter(|_| is_ours)
            .ok_or_else(other)?
            .user;
        Ok(SignedIn {
            user,
            session,
            stamp,
        })
    }

    /// Returns whether the sidecars have confirmed it.
    pub async fn logout(&self, token: &str, all: bool) -> Result<bool> {
        let SignedIn { user, session, .. } = self.holder(token).await?;
        self.revoke(if all {
            Revocation::Subject(user.id)
        } else {
            Revocation::Session(session.id)
        })
        .await
    }

    pub async fn end_session(&self, me: &SignedIn, id: SessionId) -> Result<bool> {
        match self.core.sessions.live_session(&self.owner, id).await {
            Ok(session) if session.subject == me.user.id => {
                self.revoke(Revocation::Session(id)).await
            }
            Err(refusal) if refusal.reason != Reason::NotFound => Err(refusal),
            _ => Err(Reason::NotFound.because("the user has no live session of that id")),
        }
    }

    pub async fn end_all_sessions(&self, me: &SignedIn) -> Result<bool> {
        self.revoke(Revocation::Subject(me.user.id.clone())).await
    }

    pub(crate) async fn revoke(&self, what: Revocation) -> Result<bool> {
        Ok(self
            .core
            .revocations
            .revoke(
                &self.owner,
                self.settings.realm.clone(),
                what,
                &brief_notice("signed out"),
            )
            .await?
            .confirmed)
    }

    /// Lets the sidecars catch up with a revision, if that is quick.
    pub async fn settle(&self, what: &str, revision: u64) {
        let _ = self
            .core
            .confirmations
            .announce(
                &self.owner,
                what,
                &self.settings.realm,
                revision,
                &brief_notice(""),
            )
            .await;
    }

    pub async fn sessions(
        &self,
        me: &SignedIn,
        after: Option<SessionId>,
    ) -> Result<(Vec<Session>, Option<SessionId>)> {
        self.core
            .sessions
            .list_sessions(&Group::Subject(self.target(&me.user.id)), after, 1000)
            .await
    }

    pub async fn switch_organization(
        &self,
        me: &SignedIn,
        organization: &str,
        refresh_token: Option<&str>,
    ) -> Result<TokenPair> {
        match refresh_token {
            Some(token)
                if !verify::is_refresh_token(token)
                    || self.holder(token).await?.session.id != me.session.id =>
            {
                return Err(Reason::InvalidToken.because("this is not the session's refresh token"));
            }
            None if self.settings.switch_needs_refresh_token() => {
                return Err(Reason::Unauthorized
                    .because("switching organization needs the session's refresh token too"));
            }
            _ => {}
        }
        // A switch turns an access token into a refresh token, so there is none that changes
        // nothing.
        if organization.is_empty() && !me.session.claims.contains_key("organization_id") {
            return Err(Reason::InvalidArgument
                .because("the session is in no organization; name the one to enter"));
        }
        self.begin(
            &me.user,
            me.stamp,
            &me.session.proof,
            me.session.origin.clone(),
            Some((me.session.id, organization)),
        )
        .await
    }

    pub async fn change_password(
        &self,
        me: &SignedIn,
        current: &str,
        new: &str,
        origin: Origin,
    ) -> Result<TokenPair> {
        let (user, revision) = self.replace_password(me, current, new, &origin).await?;
        let origin = Origin {
            device_id: me.session.origin.device_id.clone(),
            ..origin
        };
        self.begin(&user, revision, &me.session.proof, origin, None)
            .await
    }

    /// Ends all of the user's sessions. Returns a stamp for the next one too.
    pub(crate) async fn replace_password(
        &self,
        me: &SignedIn,
        current: &str,
        new: &str,
        origin: &Origin,
    ) -> Result<(User, u64)> {
        me.require_all_factors()?;
        self.check_password(&me.user.email, Some(me.user.clone()), current, origin)
            .await?;
        let hash = self.new_password(new, &me.user.email).await?;
        let changed = self.edit(&me.user.id, |user, change| {
            if user.password_hash != me.user.password_hash {
                return Err(
                    Reason::InvalidCredentials.because("the password was changed meanwhile")
                );
            }
            self.set_password(user, &hash, "by the user", origin, change);
            Ok(())
        });
        let (user, revision) = changed.await?;
        self.settle("changed a password", revision).await;
        Ok((user, revision))
    }
}

/// Waits a little for the sidecars.
pub fn brief_notice(reason: &str) -> Notice {
    Notice {
        reason: reason.into(),
        deadline: Some(Instant::now() + SIGN_OUT_WAIT),
    }
}
