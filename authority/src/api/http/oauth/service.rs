//! What a service client does at OAuth's endpoints.

use super::{OAuthError, Reply, access_reply, exchange, unsupported_grant, verdict};
use crate::api::field;
use axum::Json;
use countersign_core::model::{CLIENTS_REALM, Client, Role};
use countersign_core::rules::{exchange::Exchange, refresh::Attempt};
use countersign_core::{Core, revocation::Revocation, sidecars::Notice};
use countersign_openid::Parameters;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{claims::Object, verify};
use std::time::Duration;

/// How long a revocation waits for the sidecars. The standard's answer cannot say whether they all
/// confirmed.
const REVOCATION_WAIT: Duration = Duration::from_secs(2);

/// `key` is the thumbprint of the key of the request's DPoP proof.
pub async fn token(core: &Core, client: &Client, form: &Parameters, key: Option<String>) -> Reply {
    let words = form.optional("scope")?.unwrap_or_default();
    let scopes = words.split_whitespace().map(String::from).collect();
    let scopes = field::list("scope", scopes, field::SCOPES, field::scope)
        .map_err(|refusal| OAuthError("invalid_scope", refusal))?;
    match form.text("grant_type")? {
        "client_credentials" => {
            let pair = core.tokens.own_token(client, audience(form)?, scopes, key);
            Ok(Json(access_reply(core, &pair.await?)))
        }
        "refresh_token" => {
            let attempt = Attempt {
                scopes,
                key,
                ..Attempt::default()
            };
            refresh(core, client, form, &attempt).await
        }
        exchange::GRANT => {
            let asked = Exchange {
                audience: audience(form)?,
                scopes,
                key,
            };
            exchange::token(core, client, form, &asked).await
        }
        _ => {
            let choices = format!("client_credentials, refresh_token or {}", exchange::GRANT);
            Err(unsupported_grant(&choices))
        }
    }
}

fn audience(form: &Parameters) -> Result<Vec<String>, Refusal> {
    let named = form.all("audience").chain(form.all("resource"));
    let named = named.map(String::from).collect();
    field::list("audience", named, field::AUDIENCES, field::id)
}

async fn refresh(core: &Core, client: &Client, form: &Parameters, attempt: &Attempt) -> Reply {
    if !client.has_role(Role::Issuer) {
        let refusal = Reason::Forbidden.because("refreshing needs the role issuer");
        return Err(refusal.into());
    }
    let token = form.text("refresh_token")?;
    let pair = match core.tokens.refresh(client, token, attempt).await {
        // It is another client's.
        Err(refusal) if refusal.reason == Reason::Forbidden => {
            return Err(OAuthError("invalid_grant", refusal));
        }
        refreshed => refreshed?,
    };
    let mut reply = access_reply(core, &pair);
    reply["refresh_token"] = pair.refresh_token.into();
    Ok(Json(reply))
}

pub async fn introspect(
    core: &Core,
    client: &Client,
    token: &str,
) -> Result<Option<Object>, Refusal> {
    let mut claims = None;
    if client.has_role(Role::Issuer) || client.has_role(Role::Verifier) {
        claims = verdict(core.tokens.introspect(client, token).await)?;
    }
    if claims.is_none() && client.may_have_own_tokens() {
        let found = verdict(core.tokens.introspect(&client.as_holder(), token).await)?;
        let is_own = |claims: &Object| claims.get("sub").is_some_and(|sub| *sub == client.name);
        claims = found.filter(is_own);
    }
    Ok(claims)
}

pub async fn revoke(core: &Core, client: &Client, token: &str) -> Result<(), Refusal> {
    let notice = Notice {
        reason: String::new(),
        deadline: Some(tokio::time::Instant::now() + REVOCATION_WAIT),
    };
    let (caller, realm) = match verdict(core.tokens.is_own_token(client, token).await)? {
        Some(true) => (client.as_holder(), CLIENTS_REALM.into()),
        _ if client.has_role(Role::Issuer) => (client.clone(), client.resolve_realm(None)?),
        None if !verify::is_refresh_token(token) => return Ok(()),
        _ => {
            return Err(Reason::Forbidden.because("revoking another's token needs the role issuer"));
        }
    };
    let what = Revocation::Token(token.into());
    core.revocations
        .revoke(&caller, realm, what, &notice)
        .await?;
    Ok(())
}
