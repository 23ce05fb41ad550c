//! Signing in on our own pages. The session is one that a cookie holds, and it has no tokens.

use super::{Accounts, Proven, Settings, SignedIn, User};
use countersign_core::config::{Config, OnLimit, Profile};
use countersign_core::model::{Client, Origin, Proof, Session};
use countersign_core::rules::login::{Login, Prechecked};
use countersign_core::{Result, revocation::Revocation, tokens::Held};
use countersign_shared::{ids::SessionId, reason::Reason};
use std::sync::Arc;

/// Where mailed links lead, below the issuer.
pub const RESET_PAGE: &str = "/account/reset";
pub const VERIFY_PAGE: &str = "/account/verify";

/// The owner, client and profile of these sessions. No configuration or caller can use this name.
const PAGES: &str = "(pages)";
const MOST_BROWSERS: usize = 100;
const ORGANIZATION: &str = "organization_id";

impl Settings {
    /// Browsers' sessions last as the accounts' others do, but take no place under their limit: a
    /// user who is at that limit must still get to the page that ends one.
    pub fn add_profile_of_pages(&self, config: &mut Config) {
        let Some(like) = config.profiles.get(&self.profile).filter(|_| self.enabled) else {
            return;
        };
        let profile = Profile {
            max_sessions: MOST_BROWSERS,
            on_limit: OnLimit::EvictOldest,
            ..like.clone()
        };
        config.profiles.insert(PAGES.into(), profile);
    }
}

impl SignedIn {
    /// When the user last proved themselves in this browser, in Unix seconds.
    pub fn auth_time(&self) -> i64 {
        self.session.proof.auth_time.unwrap_or_default()
    }

    /// The organization that was last chosen in this browser, if the user is still in it.
    pub fn chosen_organization(&self) -> Option<&str> {
        let id = self.session.claims.get(ORGANIZATION)?.as_str()?;
        self.user.roles.contains_key(id).then_some(id)
    }
}

impl Accounts {
    fn pages(&self) -> Client {
        Client {
            name: PAGES.into(),
            ..self.owner.clone()
        }
    }

    /// Who is signed in with this cookie, if anyone is.
    pub async fn in_browser(&self, cookie: &str, origin: &Origin) -> Result<Option<SignedIn>> {
        let stamp = self.stamp().await?;
        let tokens = &self.core.tokens;
        let session = match tokens.use_held(&self.pages(), cookie, origin).await {
            Ok(session) if session.realm == self.settings.realm => session,
            Ok(_) => return Ok(None),
            Err(refusal) => match refusal.reason {
                Reason::SessionExpired | Reason::TokenRevoked => return Ok(None),
                _ => return Err(refusal),
            },
        };
        let user = self.user(&session.subject).await?;
        let user = user.filter(|user| self.require_enough(user, &session.proof).is_ok());
        Ok(user.map(|user| SignedIn {
            user,
            session,
            stamp,
        }))
    }

    /// Keeps a browser's session from idling out. `None` if it is over.
    pub async fn keep_browser(&self, id: SessionId) -> Result<Option<Session>> {
        match self.core.tokens.use_as_parent(&self.pages(), id).await {
            Err(refusal) if refusal.reason == Reason::SessionExpired => Ok(None),
            used => used.map(Some),
        }
    }

    /// `present` is whoever is signed in there already, and `named` the session that its cookie names.
    pub async fn sign_in_browser(
        self: &Arc<Self>,
        proven: &Proven,
        present: Option<&SignedIn>,
        named: Option<SessionId>,
    ) -> Result<Held> {
        let Proven {
            user,
            stamp,
            proof,
            visitor,
            ..
        } = proven;
        let begun = match self.renew(proven, named).await? {
            Some(held) => Ok(held),
            None => {
                self.enter(user, *stamp, proof, &visitor.origin, present)
                    .await
            }
        };
        self.finish_login(proven, begun).await
    }

    pub async fn change_password_in_browser(
        &self,
        me: &SignedIn,
        current: &str,
        new: &str,
        origin: &Origin,
    ) -> Result<Held> {
        let (user, revision) = self.replace_password(me, current, new, origin).await?;
        self.enter(&user, revision, &me.session.proof, origin, None)
            .await
    }

    pub async fn choose_organization(&self, me: &SignedIn, id: &str) -> Result<()> {
        me.user.role_in(id)?;
        let tokens = &self.core.tokens;
        tokens
            .set_held_claim(&self.pages(), me.session.id, ORGANIZATION, id)
            .await
    }

    /// Ends the browser's session, and those that applications got through it.
    pub async fn sign_out_browser(&self, me: &SignedIn) -> Result<bool> {
        self.revoke(Revocation::Session(me.session.id)).await
    }

    /// The same session goes on, so that signing out still reaches its applications. The cookie need
    /// not be the latest, since the reply that replaced it may have been lost to a second click.
    async fn renew(&self, proven: &Proven, id: Option<SessionId>) -> Result<Option<Held>> {
        let Some(id) = id else {
            return Ok(None);
        };
        let is_own = |session: &Session| session.subject_target() == self.target(&proven.user.id);
        if !self
            .core
            .sessions
            .live(id)
            .await?
            .as_ref()
            .is_some_and(is_own)
        {
            return Ok(None);
        }
        let tokens = &self.core.tokens;
        match tokens
            .renew_held(&self.pages(), id, &proven.proof, &proven.visitor.origin)
            .await
        {
            Err(refusal) if refusal.reason == Reason::SessionExpired => Ok(None),
            renewed => renewed.map(Some),
        }
    }

    async fn enter(
        &self,
        user: &User,
        stamp: u64,
        proof: &Proof,
        origin: &Origin,
        present: Option<&SignedIn>,
    ) -> Result<Held> {
        let tokens = &self.core.tokens;
        let login = Login {
            realm: self.settings.realm.clone(),
            subject: user.id.clone(),
            audience: self.settings.audience.clone(),
            proof: proof.clone(),
            profile: PAGES.into(),
            client_id: PAGES.into(),
            origin: origin.clone(),
            prechecked: Some(Prechecked {
                stamp,
                ..Prechecked::default()
            }),
            ..Login::default()
        };
        let held = tokens.begin_held(&self.pages(), login).await?;
        // Its cookie is about to be replaced, and nobody could sign it out after that.
        if let Some(other) = present {
            self.sign_out_browser(other).await?;
        }
        Ok(held)
    }
}
