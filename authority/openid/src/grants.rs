//! Turning a user's approval into an application's session.
//!
//! The approval has the log's revision from before its user was checked, and the session is stamped
//! with that. So whatever has signed the user out since then refuses the session.
//!
//! Other things void an approval too: the application's deletion, a sign-out of the browser, a
//! withdrawn consent. Each of those first takes effect and then looks for sessions to end. This
//! first stores the session and then looks for them, so one of the two sees the other.

use crate::{Application, Denial, Offer, Provider, back_channel, deletion};
use countersign_accounts::{SignedIn, User};
use countersign_core::charge;
use countersign_core::model::{Origin, Proof, Session};
use countersign_core::rules::login::{Login, Prechecked};
use countersign_core::tokens::TokenPair;
use countersign_shared::claims::Object;
use countersign_shared::ids::{SessionId, Tag};
use countersign_shared::reason::{Reason, Refusal};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Approval {
    pub application: Tag,
    pub subject: String,
    pub stamp: u64,
    pub scopes: Vec<String>,
    pub audience: Vec<String>,
    pub claims: Object,
    #[serde(default)]
    pub proof: Proof,
    pub withheld: Vec<String>,
    /// The session of the browser in which it was given.
    pub browser: SessionId,
    /// Where that browser was. `None` if it approved for another device.
    pub origin: Option<Origin>,
    /// The version of the record of the user's latest removal of the application, or zero.
    pub removal: u64,
}

/// Who is at the token endpoint.
pub struct Requester<'a> {
    pub origin: &'a Origin,
    /// The thumbprint of the key of its DPoP proof.
    pub key: Option<&'a str>,
}

pub struct Tokens {
    pub pair: TokenPair,
    pub id_token: Option<String>,
}

fn void(why: &'static str) -> Refusal {
    Reason::TokenRevoked.because(why)
}

/// The core's `FORBIDDEN` is about its caller. Here it means that the grant is not this one's.
pub(crate) fn as_invalid_grant(refusal: Refusal) -> Denial {
    Denial {
        code: (refusal.reason == Reason::Forbidden).then_some("invalid_grant"),
        refusal,
    }
}

impl Provider {
    /// Whatever the user's yes costs is charged first.
    pub(crate) async fn limit_approvals(&self, me: &SignedIn) -> Result<(), Refusal> {
        let limiter = &self.core.limiter;
        let charge = charge!(limiter, authorizations_per_account, me.user.id);
        limiter.take(&[charge]).await
    }

    pub(crate) async fn approve(
        &self,
        application: &Application,
        me: &SignedIn,
        offer: Offer,
        origin: Option<&Origin>,
    ) -> Result<Approval, Refusal> {
        Ok(Approval {
            application: application.id,
            subject: me.user.id.clone(),
            stamp: me.stamp,
            scopes: offer.scopes,
            audience: offer.audience,
            claims: offer.claims,
            proof: me.session.proof.clone(),
            withheld: offer.withheld,
            browser: me.session.id,
            origin: origin.cloned(),
            removal: self.removal(application, &me.user).await?.unwrap_or(0),
        })
    }

    /// `audience` narrows the first access token.
    pub(crate) async fn grant(
        &self,
        application: &Application,
        approval: Approval,
        id: SessionId,
        audience: Option<Vec<String>>,
        nonce: Option<&str>,
        caller: &Requester<'_>,
    ) -> Result<Tokens, Denial> {
        // Before the session too, as it may take another's place under a limit.
        let user = self.require_standing(application, &approval).await?;
        let mut login = self.login(application, &approval, id, caller.origin);
        login.bound_to = caller.key.map(String::from);
        login.narrowing.audience = audience;
        let client = application.as_client(self.realm());
        let issued = self.core.tokens.issue(&client, login).await;
        let pair = issued.map_err(as_invalid_grant)?;

        let session = self.core.sessions.stored(id).await?;
        let session = session.ok_or_else(|| void("the session was ended as it began"))?;
        let finished = async {
            self.keep_track(application, &approval, &session).await?;
            self.id_token(application, &user, &session, &pair, nonce)
                .await
        };
        let id_token = self.unless_it_fails(&session, finished).await?;
        Ok(Tokens { pair, id_token })
    }

    pub(crate) fn login(
        &self,
        application: &Application,
        approval: &Approval,
        id: SessionId,
        caller: &Origin,
    ) -> Login {
        // A public application runs on the user's device, and its refreshes will come from there.
        let origin = approval.origin.as_ref().filter(|_| !application.is_public);
        Login {
            realm: self.realm().into(),
            subject: approval.subject.clone(),
            audience: approval.audience.clone(),
            scopes: self.allowed_scopes(application, &approval.scopes, &approval.claims),
            claims: approval.claims.clone(),
            proof: approval.proof.clone(),
            profile: self.accounts.settings.profile.clone(),
            client_id: application.name.clone(),
            origin: origin.unwrap_or(caller).clone(),
            parent: approval.origin.as_ref().map(|_| approval.browser),
            prechecked: Some(Prechecked {
                id: Some(id),
                stamp: approval.stamp,
                ..Prechecked::default()
            }),
            ..Login::default()
        }
    }

    /// Ends a new session again if its last steps fail.
    pub(crate) async fn unless_it_fails<T>(
        &self,
        session: &Session,
        steps: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        let outcome = steps.await;
        if let Err(refusal) = &outcome {
            // Nobody holds it yet, so it does no harm if this fails too.
            let sessions = &self.core.sessions;
            let _ = sessions
                .end_all(vec![session.clone()], &refusal.detail)
                .await;
        }
        outcome
    }

    pub(crate) async fn keep_track(
        &self,
        application: &Application,
        approval: &Approval,
        session: &Session,
    ) -> Result<(), Refusal> {
        let mut records = back_channel::watching(application, session);
        records.push(deletion::listing(application, session, &approval.withheld));
        self.write(records).await?;
        self.require_standing(application, approval).await?;
        match self.core.sessions.live(session.id).await? {
            Some(_) => Ok(()),
            None => Err(void("the session was ended as it began")),
        }
    }

    /// Returns the approval's user.
    pub(crate) async fn require_standing(
        &self,
        application: &Application,
        approval: &Approval,
    ) -> Result<User, Refusal> {
        let (current, user) = tokio::try_join!(
            self.application(&application.name),
            self.accounts.user(&approval.subject)
        )?;
        if current.is_none_or(|current| current.id != application.id) {
            return Err(void("the application has been deleted"));
        }
        let user = user.ok_or_else(|| void("the user has been deleted"))?;
        self.accounts.require_enough(&user, &approval.proof)?;
        if self.core.sessions.live(approval.browser).await?.is_none() {
            return Err(void("the user was signed out meanwhile; sign in again"));
        }
        let removal = self.removal(application, &user).await?;
        let mut is_removed = removal.is_some_and(|version| version != approval.removal);
        if application.registration.is_third_party {
            is_removed |= self.consent(application, &user).await?.is_none();
        }
        if is_removed {
            return Err(void("the user has removed the application"));
        }
        Ok(user)
    }
}
