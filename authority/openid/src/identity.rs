//! What an application is told of its user: ID tokens, and `userinfo`.

use crate::parameters::invalid;
use crate::{Application, Provider, application};
use countersign_accounts::User;
use countersign_core::{Result, model::Session, tokens::TokenPair};
use countersign_shared::{claims, claims::Object, ids::SessionId, reason::Reason, verify};
use serde::Deserialize;

const ID_TOKEN_TYPE: &str = "JWT";

/// An ID token of ours that has come back. It may have expired.
#[derive(Deserialize)]
pub(crate) struct Hint {
    iss: String,
    pub sub: String,
    pub aud: String,
    pub sid: SessionId,
    pub auth_time: i64,
}

fn has(scope: &str, wanted: &str) -> bool {
    scope.split(' ').any(|held| held == wanted)
}

/// The claims about the user that these scopes allow.
pub(crate) fn describe(user: &User, session: &Session, scope: &str) -> Object {
    let mut claims = Object::new();
    claims.insert("sub".into(), user.id.as_str().into());
    if has(scope, "profile") {
        for (name, value) in [("name", &user.name), ("picture", &user.image)] {
            if !value.is_empty() {
                claims.insert(name.into(), value.as_str().into());
            }
        }
    }
    if has(scope, "email") {
        claims.insert("email".into(), user.email.as_str().into());
        claims.insert("email_verified".into(), user.email_verified.into());
        // Some applications need one, and take it on trust.
        if user.email_verified && has(scope, "profile") {
            claims.insert("preferred_username".into(), user.email.as_str().into());
        }
    }
    copy(session, &["organization_id", "role"], &mut claims);
    claims
}

fn copy(session: &Session, names: &[&str], claims: &mut Object) {
    for name in names {
        if let Some(value) = session.claims.get(*name) {
            claims.insert((*name).into(), value.clone());
        }
    }
}

impl Provider {
    /// Call it before spending anything, so that a key that is still being made loses nothing.
    pub(crate) async fn prepare_id_token(
        &self,
        application: &Application,
        scopes: &[String],
    ) -> Result<()> {
        if !scopes.iter().any(|scope| scope == "openid") {
            return Ok(());
        }
        let algorithm = application.registration.id_token_algorithm;
        self.core.keys.require_id_key(algorithm).await?;
        Ok(())
    }

    /// The one that goes with this pair, if its scope asks for one.
    pub(crate) async fn id_token(
        &self,
        application: &Application,
        user: &User,
        session: &Session,
        pair: &TokenPair,
        nonce: Option<&str>,
    ) -> Result<Option<String>> {
        if !has(&pair.scope, "openid") {
            return Ok(None);
        }
        let mut claims = describe(user, session, &pair.scope);
        claims.extend(session.proof.claims());
        let mut claims = serde_json::Value::from(claims);
        claims["iss"] = self.issuer().into();
        claims["aud"] = application.name.as_str().into();
        claims["iat"] = self.core.clock.now().seconds().into();
        claims["exp"] = pair.access_expires_at.seconds().into();
        claims["sid"] = session.id.to_string().into();
        if let Some(nonce) = nonce {
            claims["nonce"] = nonce.into();
        }
        let algorithm = application.registration.id_token_algorithm;
        let keys = &self.core.keys;
        let token = keys.sign_with_id_key(algorithm, ID_TOKEN_TYPE, claims);
        token.await.map(Some)
    }

    pub(crate) async fn read_hint(&self, token: &str) -> Result<Hint> {
        let foreign = || invalid("id_token_hint", "is not an ID token of this issuer's");
        let payload = match self
            .core
            .keys
            .verify_with_id_key(token, ID_TOKEN_TYPE)
            .await
        {
            Err(refusal) if refusal.reason == Reason::InvalidToken => return Err(foreign()),
            verified => verified?,
        };
        let hint = serde_json::from_slice::<Hint>(&payload).ok();
        hint.filter(|hint| hint.iss == self.issuer())
            .ok_or_else(foreign)
    }

    /// `check_key` is given the thumbprint that the token is bound to, if any.
    pub async fn userinfo(
        &self,
        access_token: &str,
        check_key: impl FnOnce(Option<&str>) -> Result<()>,
    ) -> Result<Object> {
        let wrong = |why| Reason::InvalidToken.because(why);
        if verify::is_refresh_token(access_token) {
            return Err(wrong("this is a refresh token; send the access token"));
        }
        let (claims, session) = self.examine("", access_token).await?;
        check_key(claims::bound_key(&claims).map_err(wrong)?)?;
        if !application::is_grant(&session) {
            return Err(wrong("the token is not an application's"));
        }
        // The token's own, but no more than its session has.
        let scope = claims.get("scope").and_then(|scope| scope.as_str());
        let mut scopes = session.scopes.clone();
        scopes.retain(|held| has(scope.unwrap_or_default(), held));
        let scope = scopes.join(" ");
        if !has(&scope, "openid") {
            return Err(Reason::InsufficientScope.because("the token lacks the scope openid"));
        }
        let user = self.accounts.user(&session.subject).await?;
        let user = user.ok_or_else(|| wrong("the user has been deleted"))?;
        Ok(describe(&user, &session, &scope))
    }
}
