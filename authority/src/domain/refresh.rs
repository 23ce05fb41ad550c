//! Trading a refresh token for the next pair.

use super::{Core, Moment, Result, TokenPair, retrying};
use crate::config::Profile;
use crate::model::{Client, Origin, Session};
use crate::rules::refresh::{self, Plan};
use crate::secrets::refresh_token::RefreshToken;
use crate::store::{Change, SessionWrite};
use countersign_shared::{reason::Reason, revocation::Target};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

impl Core {
    pub async fn refresh(&self, caller: &Client, token: &str, origin: &Origin) -> Result<TokenPair> {
        let raced = AtomicBool::new(false);
        retrying(|| async {
            let moment = self.issuing_moment().await?;
            let token = moment.view.keys.macs.read(token)?;
            let (session, profile) = self.owned_session(caller, &token, &moment).await?;
            match refresh::decide(&session, token.generation, raced.load(Relaxed), origin, profile, moment.now)? {
                Plan::Repeat => self.mint(&session, token.secret, profile, &moment),
                Plan::Advance(mut next) => {
                    raced.store(true, Relaxed);
                    next.mac_key = moment.view.keys.macs.newest();
                    let pair = self.mint(&next, token.secret, profile, &moment)?;
                    self.sessions
                        .apply(Change { sessions: vec![SessionWrite::Update(*next)], ..Change::default() })
                        .await?;
                    Ok(pair)
                }
                Plan::End(refusal) => {
                    tracing::warn!(session = %session.id, reason = %refusal.reason, "a refresh ends its session");
                    let mut change = Change::default();
                    change.end_session(session);
                    self.sessions.apply(change).await?;
                    Err(refusal)
                }
            }
        })
        .await
    }

    /// The session of an authentic token, if it is the caller's and has not been revoked.
    pub(super) async fn owned_session(
        &self,
        caller: &Client,
        token: &RefreshToken,
        moment: &Moment,
    ) -> Result<(Session, &Profile)> {
        caller.require_realm(&token.realm)?;
        let revoked = || Reason::TokenRevoked.because("the session has been ended");
        let Some(session) = self.sessions.session(token.session).await? else {
            let marks = self.store.marks(&[Target::session(&token.realm, &token.session.to_string())]).await?;
            return Err(if marks.is_empty() {
                Reason::SessionExpired.because("the session is over")
            } else {
                revoked()
            });
        };
        if !session.secret.matches(&*token.secret) {
            return Err(Reason::InvalidToken.because("the refresh token does not belong to its session"));
        }
        if session.owner != caller.name {
            return Err(Reason::Forbidden.because("the session was started by another client"));
        }
        caller.require_audiences(&session.audience)?;
        self.meet_stamp(session.stamp, &moment.head).await?;
        if session.is_revoked(&self.store.marks(&session.targets()).await?) {
            return Err(revoked());
        }
        let profile = self.config.profile(&session.profile).map_err(|_| {
            Reason::SessionExpired
                .because(format!("the session's profile `{}` is no longer configured", session.profile))
        })?;
        Ok((session, profile))
    }
}
