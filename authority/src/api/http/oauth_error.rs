//! A refusal as OAuth's endpoints answer it (RFC 6749, section 5.2).

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use countersign_openid::{Denial, error_description};
use countersign_shared::reason::{Reason, Refusal};
use serde_json::json;
use tonic::Code;

/// An OAuth error code, and the refusal behind it.
pub struct OAuthError(pub &'static str, pub Refusal);

/// Whether the failure is ours, and says nothing of the request.
pub fn is_fault(refusal: &Refusal) -> bool {
    matches!(
        refusal.reason.code(),
        Code::Unavailable | Code::ResourceExhausted | Code::Aborted | Code::Internal
    )
}

impl From<Refusal> for OAuthError {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.reason {
            _ if is_fault(&refusal) => "temporarily_unavailable",
            Reason::Unauthorized => "invalid_client",
            Reason::InvalidArgument => "invalid_request",
            Reason::InsufficientScope => "invalid_scope",
            Reason::InvalidDpopProof => "invalid_dpop_proof",
            Reason::Forbidden => "unauthorized_client",
            _ => "invalid_grant",
        };
        Self(code, refusal)
    }
}

impl From<Denial> for OAuthError {
    fn from(Denial { code, refusal }: Denial) -> Self {
        match code {
            Some(code) => Self(code, refusal),
            None => refusal.into(),
        }
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let Self(code, refusal) = self;
        let status = match code {
            _ if refusal.reason == Reason::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            "temporarily_unavailable" => StatusCode::SERVICE_UNAVAILABLE,
            "invalid_client" => StatusCode::UNAUTHORIZED,
            _ => StatusCode::BAD_REQUEST,
        };
        let description = error_description(&refusal.to_string());
        let mut response = (
            status,
            Json(json!({"error": code, "error_description": description})),
        )
            .into_response();
        response.extensions_mut().insert(refusal.reason);
        response.headers_mut().extend(
            refusal
                .retry_after
                .map(|seconds| (header::RETRY_AFTER, seconds.into())),
        );
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static("Basic realm=\"countersign\""),
            );
        }
        response
    }
}
