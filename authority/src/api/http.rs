//! The HTTP port: the JWKS, probes, OAuth, and the account routes.

mod account;
mod cookies;
mod edge;
mod failure;
mod oauth;
mod oauth_error;
mod observe;
mod sender;

pub use edge::Peer;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_TYPE};
use axum::{Router, response::IntoResponse, routing::get};
use countersign_accounts::Accounts;
use countersign_core::Core;
use std::sync::Arc;

/// `origins` are those of the pages that may call it.
pub fn router(core: Arc<Core>, accounts: Option<Arc<Accounts>>, origins: &[String]) -> Router {
    Router::new()
        .route("/.well-known/jwks.json", get(jwks))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .merge(oauth::router())
        .fallback(async || {
            (
                StatusCode::NOT_FOUND,
                "not found; gRPC is served on the other port\n",
            )
        })
        .with_state(core.clone())
        .merge(accounts.map_or_else(account::off, account::router))
        .layer(axum::middleware::from_fn_with_state(
            Arc::new(edge::Edge::new(&core.config, origins)),
            edge::guard,
        ))
        .layer(axum::middleware::from_fn(observe::observe))
}

async fn jwks(State(core): State<Arc<Core>>) -> impl IntoResponse {
    let (jwks, max_age) = core.keys.jwks().await;
    let headers = [
        (CONTENT_TYPE, "application/json".into()),
        (
            CACHE_CONTROL,
            format!("public, max-age={}", max_age.as_secs()),
        ),
        (ACCESS_CONTROL_ALLOW_ORIGIN, "*".into()),
    ];
    (headers, jwks)
}

async fn readiness(State(core): State<Arc<Core>>) -> (StatusCode, String) {
    match core.health.troubles() {
        _ if core.health.unready.is_cancelled() => (
            StatusCode::SERVICE_UNAVAILABLE,
            "the authority is stopping\n".into(),
        ),
        none if none.is_empty() => (StatusCode::OK, "ready\n".into()),
        some => (
            StatusCode::SERVICE_UNAVAILABLE,
            some.iter()
                .map(|trouble| format!("{}\n", trouble.detail))
                .collect(),
        ),
    }
}
