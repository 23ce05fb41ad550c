//! Signing in on our own pages. The session is one that a cookie holds, and it has no tokens.

use super::{Accounts, Settings, SignedIn, User};
use countersign_core::config::{Config, OnLimit, Profile};
use countersign_core::model::{Client, Origin, Session};
use countersign_core::rules::login::{Login, Prechecked};
use countersign_core::{Result, revocation::Revocation, tokens::Held};
use countersign_shared::{claims::Object, ids::SessionId, reason::Reason};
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
        let time = self.session.claims.get("auth_time");
        time.and_then(|time| time.as_i64()).unwrap_or_default()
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
        &self,
        email: &str,
        password: &str,
        origin: &Origin,
        present: Option<&SignedIn>,
        named: Option<SessionId>,
    ) -> Result<Held> {
        let proven = self.prove(email, password, origin).await?;
        let begun = match self.renew(&proven.user, origin, named).await? {
            Some(held) => Ok(held),
            None => {
                self.enter(&proven.user, proven.stamp, origin, present)
                    .await
            }
        };
        self.finish_login(&proven, begun).await
    }

    /// There is no session if the address must be verified first.
    pub async fn register_in_browser(
        self: &Arc<Self>,
        email: &str,
        password: &str,
        name: &str,
        origin: &Origin,
        present: Option<&SignedIn>,
    ) -> Result<Option<Held>> {
        let (user, stamp) = self.enrol(email, password, name, origin).await?;
        if self.settings.require_verified_email {
            return Ok(None);
        }
        self.enter(&user, stamp, origin, present).await.map(Some)
    }

    pub async fn change_password_in_browser(
        &self,
        me: &SignedIn,
        current: &str,
        new: &str,
        origin: &Origin,
    ) -> Result<Held> {
        let (user, revision) = self.replace_password(me, current, new, origin).await?;
        self.enter(&user, revision, origin, None).await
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
    async fn renew(
        &self,
        user: &User,
        origin: &Origin,
        id: Option<SessionId>,
    ) -> Result<Option<Held>> {
        let Some(id) = id else {
            return Ok(None);
        };
        let is_own = |session: &Session| session.subject_target() == self.target(&user.id);
        let Some(mut session) = self.core.sessions.live(id).await?.filter(is_own) else {
            return Ok(None);
        };
        let now = self.core.clock.now().seconds();
        session.claims.insert("auth_time".into(), now.into());
        let tokens = &self.core.tokens;
        match tokens
            .renew_held(&self.pages(), id, &session.claims, origin)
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
        origin: &Origin,
        present: Option<&SignedIn>,
    ) -> Result<Held> {
        let tokens = &self.core.tokens;
        let now = self.core.clock.now().seconds();
        let login = Login {
            realm: self.settings.realm.clone(),
            subject: user.id.clone(),
            audience: self.settings.audience.clone(),
            claims: Object::from_iter([("auth_time".into(), now.into())]),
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
