//! Counts and traces requests by their route.

use crate::api::REQUESTS;
use axum::extract::{MatchedPath, Request};
use axum::{http::StatusCode, middleware::Next, response::Response};
use countersign_shared::{metrics, reason::Reason, traces::Span};

pub async fn observe(request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().cloned();
    let route = route.as_ref().map_or("other", MatchedPath::as_str);
    // Probes come every few seconds, and would drown the traces that matter.
    let is_dull = matches!(route, "other" | "/healthz" | "/readyz");
    let operation = REQUESTS.start(
        [route, ""],
        if is_dull {
            Span::default()
        } else {
            Span::server(route, request.headers())
        },
    );
    let response = operation.span.scope(next.run(request)).await;
    let reason = response
        .extensions()
        .get()
        .copied()
        .or(match response.status() {
            StatusCode::NOT_FOUND => Some(Reason::NotFound),
            StatusCode::METHOD_NOT_ALLOWED => Some(Reason::Unimplemented),
            status if status.is_client_error() => Some(Reason::InvalidArgument),
            status => status.is_server_error().then_some(Reason::Unavailable),
        });
    operation.finish(reason.map_or(metrics::OK, Reason::as_str));
    response
}
