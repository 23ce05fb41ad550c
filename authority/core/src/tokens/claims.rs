//! Changing what a session's next tokens say.

use super::Tokens;
use crate::Result;
use crate::audit::caller::event;
use crate::model::{Client, EventKind, Role, Session};
use crate::store::{Change, SessionWrite, retrying};
use countersign_shared::{claims::Object, ids::SessionId, reason::Reason};

impl Tokens {
    pub async fn set_session_claims(
        &self,
        caller: &Client,
        id: SessionId,
        claims: &Object,
    ) -> Result<Session> {
        retrying(|| async {
            let state = self.replica.issuing_state().await?;
            let old = self.sessions.live_session(caller, id).await?;
            if old.owner != caller.name && !caller.has_role(Role::Admin) {
                return Err(Reason::Forbidden.because("the session was started by another client"));
            }
            caller.require_audiences(&old.audience)?;
            old.proof.require_apart_from(claims)?;
            let new = Session {
                version: old.version + 1,
                claims: claims.clone(),
                ..old
            };
            // A trial, so that claims that make the token too long fail now and not at every
            // refresh.
            self.mint(&new, &[0; 32], self.config.profile(&new.profile)?, &state)
                .await?;
            let events = vec![event(EventKind::ClaimsChanged, &new.realm).session(&new)];
            self.sessions
                .apply(Change {
                    sessions: vec![SessionWrite::Update(new.clone())],
                    events,
                    ..Change::default()
                })
                .await?;
            Ok(new)
        })
        .await
    }
}
