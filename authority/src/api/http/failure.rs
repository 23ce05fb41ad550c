//! A refusal as an HTTP reply.

use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use countersign_shared::reason::{Reason, Refusal};
use serde_json::json;
use tonic::Code;

pub struct Failure(pub Refusal);

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self(refusal)
    }
}

pub fn status(reason: Reason) -> StatusCode {
    match reason.code() {
        _ if reason == Reason::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        Code::InvalidArgument => StatusCode::BAD_REQUEST,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::Unimplemented => StatusCode::METHOD_NOT_ALLOWED,
        Code::AlreadyExists | Code::FailedPrecondition | Code::Aborted => StatusCode::CONFLICT,
        Code::ResourceExhausted | Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Self(refusal) = self;
        let Refusal {
            reason,
            retry_after,
            ..
        } = refusal;
        let status = status(reason);
        let mut error = json!({"code": reason.as_str(), "message": refusal.detail});
        for (name, value) in refusal.facts() {
            error[name] = value.into();
        }
        let mut response = (status, axum::Json(json!({"error": error}))).into_response();
        response.extensions_mut().insert(reason);
        response
            .headers_mut()
            .extend(retry_after.map(|seconds| (RETRY_AFTER, seconds.into())));
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(
                WWW_AUTHENTICATE,
                HeaderValue::from_static("Bearer realm=\"countersign\""),
            );
        }
        response
    }
}
