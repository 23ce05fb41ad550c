//! An application looks at its own tokens, and revokes them.

use crate::{Application, Provider};
use countersign_accounts::brief_notice;
use countersign_core::model::{ANY, Client, Session};
use countersign_core::{Result, revocation::Revocation};
use countersign_shared::{claims::Object, reason::Reason, ties::Ties, verify};

fn not_its_own() -> countersign_shared::reason::Refusal {
    Reason::Forbidden.because("the token is not this application's")
}

impl Provider {
    /// The claims of a good token of the accounts' realm, and its session. A refresh token must be
    /// `owner`'s.
    pub(crate) async fn examine(&self, owner: &str, token: &str) -> Result<(Object, Session)> {
        let reader = Client {
            name: owner.into(),
            realm: self.realm().into(),
            audiences: [ANY.into()].into(),
            ..Client::default()
        };
        let claims = self.core.tokens.introspect(&reader, token).await?;
        if Ties::among(&claims).is_some_and(|ties| ties.is_exchanged()) {
            return Err(Reason::InvalidToken.because("an exchanged token is no application's"));
        }
        let text = |name| claims.get(name).and_then(|value| value.as_str());
        let session = match text("sid").and_then(|id| id.parse().ok()) {
            Some(id) => self.core.sessions.live(id).await?,
            None => None,
        };
        // Whoever verifies an HS256 token could have made one that names another's session.
        let session = session.filter(|session| text("sub") == Some(&session.subject));
        let over = || Reason::InvalidToken.because("the token is of no live session");
        let session = session.ok_or_else(over)?;
        Ok((claims, session))
    }

    pub async fn introspect(&self, application: &Application, token: &str) -> Result<Object> {
        let owner = application.as_client(self.realm()).name;
        let (claims, session) = self.examine(&owner, token).await?;
        if !application.owns(&session) {
            return Err(not_its_own());
        }
        Ok(claims)
    }

    /// A refresh token takes its session with it, even one that has been used.
    pub async fn revoke(&self, application: &Application, token: &str) -> Result<()> {
        if verify::is_refresh_token(token) {
            match self.core.tokens.session_named_by(token).await? {
                Some(session) if application.owns(&session) => {}
                Some(_) => return Err(not_its_own()),
                None => return Ok(()),
            }
        } else {
            self.introspect(application, token).await?;
        }
        let client = application.as_client(self.realm());
        let what = Revocation::Token(token.into());
        let notice = brief_notice("by its application");
        let revocations = &self.core.revocations;
        revocations
            .revoke(&client, self.realm().into(), what, &notice)
            .await?;
        Ok(())
    }
}
