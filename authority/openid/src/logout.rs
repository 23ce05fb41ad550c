//! A sign-out that an application begins.

use crate::parameters::invalid;
use crate::{Application, Parameters, Provider, Response, ResponseMode};
use crate::{identity::Hint, redirect_uri, request::STATE_BYTES};
use countersign_accounts::SignedIn;
use countersign_core::{Result, model::Session};

#[derive(Default)]
pub struct Logout {
    pub application: Option<Application>,
    hint: Option<Hint>,
    /// Where the browser goes afterwards, if not to our own page.
    pub response: Option<Response>,
}

impl Logout {
    /// Any site can send a browser here. The user is spared the question only if the request proves
    /// to come from an application of our own that they have signed in to in this session.
    pub fn needs_asking(&self, me: &SignedIn) -> bool {
        let (Some(hint), Some(application)) = (&self.hint, &self.application) else {
            return true;
        };
        // `auth_time` is read just before a session begins, so it may be a second earlier.
        let is_of_this_session = hint.auth_time + 1 >= me.session.created_at.seconds();
        application.registration.is_third_party || hint.sub != me.user.id || !is_of_this_session
    }
}

fn response(
    application: Option<&Application>,
    parameters: &Parameters,
) -> Result<Option<Response>> {
    const NAME: &str = "post_logout_redirect_uri";
    let state = parameters.bounded("state", STATE_BYTES)?;
    let Some(given) = parameters.optional(NAME)? else {
        return Ok(None);
    };
    let Some(application) = application else {
        return Err(invalid(NAME, "needs id_token_hint or client_id"));
    };
    // Anyone can make one, and so have us send browsers anywhere.
    if application.outside.is_some() {
        return Ok(None);
    }
    let registration = &application.registration;
    let registered = match &registration.post_logout_redirect_uris[..] {
        [] => &registration.redirect_uris,
        some => some,
    };
    if !registered
        .iter()
        .any(|uri| redirect_uri::matches(uri, given))
    {
        let problem = "is not exactly one that the application has registered";
        return Err(invalid(NAME, problem));
    }
    Ok(Some(Response {
        uri: given.into(),
        mode: ResponseMode::Query,
        parameters: Parameters::default().with("state", state.unwrap_or_default()),
    }))
}

impl Provider {
    pub async fn read_logout(&self, parameters: &Parameters) -> Result<Logout> {
        let hint = match parameters.optional("id_token_hint")? {
            Some(token) => Some(self.read_hint(token).await?),
            None => None,
        };
        let hinted = hint.as_ref().map(|hint| hint.aud.as_str());
        let named = parameters.optional("client_id")?;
        if hinted.zip(named).is_some_and(|(one, other)| one != other) {
            return Err(invalid("client_id", "is not that of id_token_hint"));
        }
        let mut application = None;
        if let Some(name) = hinted.or(named) {
            let unknown = || invalid("client_id", "is not that of a registered application");
            application = Some(self.application(name).await?.ok_or_else(unknown)?);
        }
        Ok(Logout {
            response: response(application.as_ref(), parameters)?,
            application,
            hint,
        })
    }

    /// Ends the browser's session with all that came through it, and the one that the hint names.
    pub async fn log_out(&self, logout: &Logout, me: Option<&SignedIn>) -> Result<()> {
        if let Some(me) = me {
            self.accounts.sign_out_browser(me).await?;
        }
        let (Some(hint), Some(application)) = (&logout.hint, &logout.application) else {
            return Ok(());
        };
        let session = self.core.sessions.stored(hint.sid).await?;
        let Some(session) = session.filter(|session| application.owns(session)) else {
            return Ok(());
        };
        // With no cookie to show for it, a hint must not end a browser's session that is live.
        let is_orphan = match session.parent {
            Some(parent) => self.core.sessions.live(parent).await?.is_none(),
            None => false,
        };
        self.end_grant(application, session, is_orphan).await
    }

    /// `with_siblings` also ends all else that came through its browser, unless a third party asks.
    pub(crate) async fn end_grant(
        &self,
        application: &Application,
        session: Session,
        with_siblings: bool,
    ) -> Result<()> {
        const WHY: &str = "signed out";
        let may_end_others = with_siblings && !application.registration.is_third_party;
        let parent = session.parent.filter(|_| may_end_others);
        let is_ended = |other: &Session| {
            let is_family = parent.is_some_and(|id| other.id == id || other.parent == Some(id));
            other.id == session.id || is_family
        };
        let sessions = &self.core.sessions;
        let mut revision = 0;
        // The second look finds a session that began as the browser's was being ended.
        for _ in 0..2 {
            revision = sessions
                .end_where(session.subject_target(), is_ended, WHY)
                .await?;
        }
        self.accounts.settle(WHY, revision).await;
        Ok(())
    }
}
