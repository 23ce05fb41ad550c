//! Where another provider says that its user has signed out (OpenID Back-Channel Logout).

use super::{Layers, OAuthError, is_fault};
use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use countersign_core::{Core, sidecars::Revoked};
use countersign_openid::Parameters;
use countersign_shared::reason::{Reason, Refusal};
use serde_json::json;
use std::time::Duration;
use tokio::time::Instant;

/// How long it waits for the sidecars.
const WAIT: Duration = Duration::from_secs(5);

pub async fn accept(State(layers): State<Layers>, body: Bytes) -> Response {
    match revoke(&layers.core, &Parameters::parse(body)).await {
        Ok(revoked) if revoked.confirmed => Json(json!({})).into_response(),
        Ok(_) => {
            let problem = "it is revoked, but not every sidecar has confirmed; send it again";
            let error = OAuthError::from(Reason::Unavailable.because(problem));
            (StatusCode::GATEWAY_TIMEOUT, error).into_response()
        }
        Err(refusal) if is_fault(&refusal) => OAuthError::from(refusal).into_response(),
        Err(refusal) => OAuthError("invalid_request", refusal).into_response(),
    }
}

async fn revoke(core: &Core, form: &Parameters) -> Result<Revoked, Refusal> {
    let token = form.text("logout_token")?.trim();
    let deadline = Some(Instant::now() + WAIT);
    core.revocations.accept_logout(None, token, deadline).await
}
