//! Tokens that a service client gets for itself. They have a realm apart, so that no client passes
//! for a user.

use super::{TokenPair, Tokens};
use crate::Result;
use crate::audit::caller::event;
use crate::config::DEFAULT_PROFILE;
use crate::model::{ANY, CLIENTS_REALM, Client, EventKind, Session};
use crate::rules::login::{self, Login};
use crate::store::retrying;
use countersign_shared::{ids::SessionId, reason::Reason};

impl Tokens {
    /// Whether the caller got this token for itself, live or not. An error if it is no access token
    /// of ours.
    pub async fn is_own_token(&self, caller: &Client, token: &str) -> Result<bool> {
        let token = self
            .authentic(token, &self.replica.call_state().await?)
            .await?;
        Ok(token.claims().realm == CLIENTS_REALM && token.claims().sub == caller.name)
    }

    /// Only the pair's access token is of use. With no audience named, the token has all of the
    /// client's.
    pub async fn own_token(
        &self,
        caller: &Client,
        mut audience: Vec<String>,
        scopes: Vec<String>,
        bound_to: Option<String>,
    ) -> Result<TokenPair> {
        if !caller.may_have_own_tokens() {
            return Err(Reason::Forbidden.because(format!(
                "the client `{}` lacks the role service",
                caller.name
            )));
        }
        if let Some(scope) = scopes
            .iter()
            .find(|scope| !caller.is_root() && !caller.scopes.contains(*scope))
        {
            return Err(Reason::InsufficientScope.because(format!(
                "the client `{}` lacks the scope {scope}",
                caller.name
            )));
        }
        if audience.is_empty() && !caller.has_audience(ANY) {
            audience.extend(caller.audiences.iter().cloned());
        }
        if audience.is_empty() {
            return Err(Reason::InvalidArgument
                .because("audience must name the service that the token is for"));
        }
        caller.require_audiences(&audience)?;
        self.limit_issue(caller, None, None).await?;
        let profile = self
            .config
            .profile(CLIENTS_REALM)
            .or_else(|_| self.config.profile(DEFAULT_PROFILE))?;
        let realm = CLIENTS_REALM.into();
        let subject = caller.name.clone();
        let login = Login {
            realm,
            client_id: subject.clone(),
            subject,
            audience,
            scopes,
            bound_to,
            ..Login::default()
        };
        retrying(|| async {
            // Its deletion is logged either above this stamp, or before this snapshot.
            let state = self.replica.issuing_state().await?;
            if state
                .snapshot
                .clients
                .by_name
                .get(&caller.name)
                .is_none_or(|known| !known.is(caller))
            {
                return Err(Reason::Unauthorized.because("the client has been deleted"));
            }
            let id = SessionId::random();
            let stamp = state.head.ledger.head.revision;
            let session = Session {
                id,
                stamp,
                stateless: true,
                ..login::begin(login.clone(), profile, state.now)
            };
            self.bans.require_enabled(session.subject_target()).await?;
            let (pair, mut change) = self.mint(&session, &[0; 32], profile, &state).await?;
            let detail = format!(
                "for {}, with client credentials",
                session.audience.join(", ")
            );
            change.events.push(
                event(EventKind::Issue, CLIENTS_REALM)
                    .session(&session)
                    .detail(detail),
            );
            self.sessions.apply(change).await?;
            Ok(pair)
        })
        .await
    }
}
