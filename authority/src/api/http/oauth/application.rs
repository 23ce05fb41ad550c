//! What an application does at OAuth's and OpenID's endpoints.

use super::call::{Call, Caller};
use super::{Layers, OAuthError, Reply, access_reply, unsupported_grant};
use crate::api::field;
use crate::api::http::{jwks_reply, oauth_error::is_fault, sender};
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header, request::Parts};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use countersign_openid::{Application, Parameters, Provider, paths};
use countersign_shared::bearer;
use countersign_shared::reason::{Reason, Refusal};
use serde_json::json;
use std::sync::Arc;

const DEVICE_CODE: &str = "urn:ietf:params:oauth:grant-type:device_code";

pub fn router(provider: Arc<Provider>) -> Router<Layers> {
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
        .route(paths::USERINFO, get(userinfo).post(userinfo))
        .with_state(provider)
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

pub async fn token(provider: &Provider, application: &Application, call: &Call) -> Reply {
    let Call { form, origin, .. } = call;
    let tokens = match form.text("grant_type")? {
        "authorization_code" => provider.redeem_code(application, form, origin).await?,
        "refresh_token" => provider.refresh(application, form, origin).await?,
        DEVICE_CODE => {
            let redeemed = provider.redeem_device_code(application, form, origin);
            redeemed.await?
        }
        "client_credentials" => {
            let problem = "an application acts for users; tokens of its own take a service client";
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

fn access_token(headers: &HeaderMap, form: &Parameters) -> Result<String, Refusal> {
    let in_header = bearer::from_headers(headers)?.map(String::from_utf8_lossy);
    match (in_header, form.optional("access_token")?) {
        (Some(one), Some(other)) if one != other => Err(field::invalid(
            "access_token",
            "differs from the one in the Authorization header",
        )),
        (Some(token), _) => Ok(token.into()),
        (None, Some(token)) => Ok(token.into()),
        (None, None) => Err(Reason::Unauthorized.because("the request has no token")),
    }
}

async fn userinfo(
    State(provider): State<Arc<Provider>>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let claims = async {
        let token = access_token(&headers, &Parameters::parse(&body))?;
        provider.userinfo(&token).await
    };
    match claims.await {
        Ok(claims) => Json(claims).into_response(),
        Err(refusal) => bearer_error(refusal),
    }
}

/// As a resource refuses a token (RFC 6750, section 3).
fn bearer_error(refusal: Refusal) -> Response {
    let (status, code, challenge) = match refusal.reason {
        _ if is_fault(&refusal) => return OAuthError::from(refusal).into_response(),
        Reason::InvalidArgument => return OAuthError::from(refusal).into_response(),
        Reason::Unauthorized => (
            StatusCode::UNAUTHORIZED,
            "invalid_token",
            "Bearer realm=\"countersign\"",
        ),
        Reason::InsufficientScope => (
            StatusCode::FORBIDDEN,
            "insufficient_scope",
            "Bearer error=\"insufficient_scope\", scope=\"openid\"",
        ),
        _ => (
            StatusCode::UNAUTHORIZED,
            "invalid_token",
            "Bearer error=\"invalid_token\"",
        ),
    };
    let challenge = [(
        header::WWW_AUTHENTICATE,
        HeaderValue::from_static(challenge),
    )];
    (status, challenge, OAuthError(code, refusal)).into_response()
}
