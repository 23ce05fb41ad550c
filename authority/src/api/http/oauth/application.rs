//! What an application does at OAuth's and OpenID's endpoints.

use super::call::{Call, Caller};
use super::{
    Layers, OAuthError, Proofs, Reply, access_reply, exchange, unsupported_grant, userinfo,
};
use crate::api::http::{jwks_reply, sender};
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{StatusCode, request::Parts};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use countersign_openid::{Application, Provider, Requester, paths};
use countersign_shared::reason::Reason;
use serde_json::json;
use std::sync::Arc;

const DEVICE_CODE: &str = "urn:ietf:params:oauth:grant-type:device_code";

pub fn router(provider: Arc<Provider>, proofs: Arc<Proofs>) -> Router<Layers> {
    let mut router = Router::new();
    if provider
        .accounts
        .settings
        .outside_applications
        .dynamic_registration
    {
        router = router.route(paths::REGISTER, post(register));
    }
    router
        .route(paths::JWKS, get(jwks))
        .with_state(provider.clone())
        .route(
            paths::USERINFO,
            userinfo::route().with_state((provider, proofs)),
        )
        .route(paths::DEVICE_AUTHORIZATION, post(device_authorization))
}

async fn jwks(State(provider): State<Arc<Provider>>) -> Response {
    jwks_reply(provider.accounts.core.keys.jwks_with_id_keys().await)
}

async fn register(
    State(provider): State<Arc<Provider>>,
    head: Parts,
    body: Bytes,
) -> Result<Response, OAuthError> {
    let metadata = serde_json::from_slice(&body).unwrap_or_default();
    let reply = provider
        .register(&metadata, &sender::origin(&head)?)
        .await?;
    Ok((StatusCode::CREATED, Json(reply)).into_response())
}

pub async fn token(
    provider: &Provider,
    application: &Application,
    call: &Call,
    key: Option<&str>,
) -> Reply {
    let Call { form, origin, .. } = call;
    let caller = &Requester { origin, key };
    let tokens = match form.text("grant_type")? {
        "authorization_code" => provider.redeem_code(application, form, caller).await?,
        "refresh_token" => provider.refresh(application, form, caller).await?,
        DEVICE_CODE => {
            let redeemed = provider.redeem_device_code(application, form, caller);
            redeemed.await?
        }
        "client_credentials" | exchange::GRANT => {
            let problem = "an application acts for users; this grant takes a service client";
            return Err(Reason::Forbidden.because(problem).into());
        }
        _ => {
            let choices = format!("authorization_code, refresh_token or {DEVICE_CODE}");
            return Err(unsupported_grant(&choices));
        }
    };
    let mut reply = access_reply(&call.core, &tokens.pair);
    // Without it, a client would take it that it has all that it asked for.
    reply["scope"] = tokens.pair.scope.into();
    reply["refresh_token"] = tokens.pair.refresh_token.into();
    if let Some(id_token) = tokens.id_token {
        reply["id_token"] = id_token.into();
    }
    Ok(Json(reply))
}

async fn device_authorization(call: Call) -> Reply {
    let Caller::Application(provider, application) = &call.caller else {
        let problem = "the device flow is for applications, and this is a service client";
        return Err(Reason::Forbidden.because(problem).into());
    };
    let codes = provider
        .begin_device_flow(application, &call.form, &call.origin)
        .await?;
    let page = provider.url(paths::DEVICE);
    Ok(Json(json!({
        "device_code": codes.device_code,
        "user_code": codes.user_code,
        "verification_uri": page,
        "verification_uri_complete": format!("{page}?user_code={}", codes.user_code),
        "expires_in": codes.life.as_secs(),
        "interval": codes.interval.as_secs(),
    })))
}
