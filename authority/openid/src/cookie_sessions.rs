//! The sessions of a sidecar that signs browsers in. A cookie holds each, and it has no tokens.

use crate::Requester;
use crate::{Application, Denial, Parameters, Provider, identity};
use countersign_core::Result;
use countersign_core::model::{Client, Origin, Session};
use countersign_core::{store::retrying, tokens::Held};
use countersign_shared::reason::Reason;
use std::time::Duration;

pub enum Reading {
    /// Its claims as JSON, and for how long they may be relied on.
    Live(Vec<u8>, Duration),
    Over(String),
}

impl Provider {
    /// The application that a sidecar proves to act for. A failure is the operator's to mend, and
    /// must not read as a user's session that is over.
    pub async fn application_of(
        &self,
        caller: &Client,
        name: &str,
        secret: &str,
    ) -> Result<Application> {
        caller.require_realm(self.realm())?;
        let found = self.application(name).await?;
        let now = self.core.clock.now();
        let is_it = |it: &Application| it.outside.is_none() && it.has_secret(secret, now);
        found.filter(is_it).ok_or_else(|| {
            Reason::FailedPrecondition
                .because("no application has the sidecar's sign_in.client_id and secret")
        })
    }

    /// `form` is as for the token endpoint. `audiences` are the sidecar's.
    pub async fn begin_cookie_session(
        &self,
        caller: &Client,
        application: &Application,
        form: &Parameters,
        audiences: &[String],
    ) -> Result<Held> {
        caller.require_audiences(audiences)?;
        let unknown = Origin::default();
        let refusal = |denial: Denial| denial.refusal;
        let sidecar = Requester {
            origin: &unknown,
            key: None,
        };
        let code = self.check_code(application, form, &sidecar).await;
        let mut code = code.map_err(refusal)?;
        code.approval_mut()
            .audience
            .retain(|name| audiences.contains(name));
        if code.approval_mut().audience.is_empty() {
            return Err(Reason::FailedPrecondition.because(format!(
                "the application `{}` has none of the sidecar's audiences",
                application.name
            )));
        }
        let spent = self.spend_code(application, code, &unknown).await;
        let spent = spent.map_err(refusal)?;
        self.require_standing(application, &spent.approval).await?;
        let login = self.login(application, &spent.approval, spent.session, &unknown);
        let client = application.as_client(self.realm());
        let held = self.core.tokens.begin_held(&client, login).await?;
        let tracked = self.keep_track(application, &spent.approval, &held.session);
        self.unless_it_fails(&held.session, tracked).await?;
        Ok(held)
    }

    /// `None` if it is over.
    async fn cookie_session(
        &self,
        application: &Application,
        secret: &str,
    ) -> Result<Option<Session>> {
        let client = application.as_client(self.realm());
        // A sidecar is not always told where a request comes from.
        let unknown = Origin::default();
        match self.core.tokens.use_held(&client, secret, &unknown).await {
            Err(refusal) if refusal.reason == Reason::SessionExpired => Ok(None),
            used => used.map(Some),
        }
    }

    pub async fn read_cookie_session(
        &self,
        caller: &Client,
        application: &Application,
        secret: &str,
    ) -> Result<Reading> {
        retrying(|| self.try_reading(caller, application, secret)).await
    }

    async fn try_reading(
        &self,
        caller: &Client,
        application: &Application,
        secret: &str,
    ) -> Result<Reading> {
        // First, so that a revocation that the reads below miss is kept for as long as the claims.
        let state = self.core.replica.issuing_state().await?;
        let over = |why: &str| Ok(Reading::Over(why.into()));
        let Some(mut session) = self.cookie_session(application, secret).await? else {
            return over("the session is over");
        };
        // Signing out reaches it through the browser's session, so it must not outlast that.
        let browser = self
            .accounts
            .keep_browser(session.parent.unwrap_or_default());
        let Some(browser) = browser.await? else {
            return over("the browser's session at the authority is over");
        };
        session.ends_at = session.ends_at.min(browser.ends_at);
        session.expires_at = session.expires_at.min(browser.expires_at);
        let registered = &application.registration;
        let is_shared =
            |name: &String| registered.audiences.contains(name) && caller.has_audience(name);
        session.audience.retain(is_shared);
        if session.audience.is_empty() {
            return over("the session is for none of the sidecar's audiences");
        }
        if !self.bring_up_to_date(application, &mut session).await? {
            return over(
                "the user has been deleted, has left the organization, or now needs a second factor",
            );
        }
        let (claims, life) = self.core.tokens.claims_of_held(&session, &state).await?;
        Ok(Reading::Live(claims, life))
    }

    /// Gives a copy of a session the user's present role, scopes and profile. False if it can have
    /// none.
    async fn bring_up_to_date(
        &self,
        application: &Application,
        session: &mut Session,
    ) -> Result<bool> {
        let Some(user) = self.accounts.user(&session.subject).await? else {
            return Ok(false);
        };
        if self.accounts.require_enough(&user, &session.proof).is_err() {
            return Ok(false);
        }
        let is_ours = !application.registration.is_third_party;
        let chosen = session
            .claims
            .get("organization_id")
            .and_then(|id| id.as_str());
        let only = user
            .roles
            .keys()
            .next()
            .filter(|_| is_ours && user.roles.len() == 1);
        let organization = chosen.or(only.map(String::as_str)).unwrap_or_default();
        let Ok(claims) = self.accounts.claims(&user, organization) else {
            return Ok(false);
        };
        session.claims.extend(claims);
        // A sidecar cannot know which to ask for, and could have asked for them all.
        if is_ours {
            let mut more = application.registration.scopes.clone();
            more.retain(|scope| !session.scopes.contains(scope));
            session.scopes.append(&mut more);
        }
        session.scopes = self.allowed_scopes(application, &session.scopes, &session.claims);
        let mut about = identity::describe(&user, session, &session.scopes.join(" "));
        about.remove("sub");
        session.claims.extend(about);
        // A service that knows its users by a header takes the address on trust.
        if !user.email_verified {
            session.claims.remove("email");
        }
        Ok(true)
    }

    pub async fn end_cookie_session(&self, application: &Application, secret: &str) -> Result<()> {
        match self.cookie_session(application, secret).await? {
            Some(session) => self.end_grant(application, session, true).await,
            None => Ok(()),
        }
    }
}
