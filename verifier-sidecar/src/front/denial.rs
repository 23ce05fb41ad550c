//! A refusal as an HTTP reply (RFC 6750, section 3).

use bytes::Bytes;
use countersign_shared::reason::{Reason, Refusal};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

fn has_type(headers: &HeaderMap, start: &str) -> bool {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..start.len()));
    kind.is_some_and(|kind| kind.eq_ignore_ascii_case(start.as_bytes()))
}

/// Whether a request is a gRPC call, and so is refused with a gRPC status.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    has_type(headers, "application/grpc")
}

pub fn is_grpc_web(headers: &HeaderMap) -> bool {
    has_type(headers, "application/grpc-web")
}

pub fn reply(refusal: &Refusal) -> Response<Bytes> {
    let (status, error) = match refusal.reason {
        Reason::Unavailable | Reason::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, None),
        Reason::InvalidArgument => (StatusCode::BAD_REQUEST, Some("invalid_request")),
        Reason::InsufficientScope | Reason::Forbidden => (StatusCode::FORBIDDEN, Some("insufficient_scope")),
        Reason::Unauthorized => (StatusCode::UNAUTHORIZED, None),
        _ => (StatusCode::UNAUTHORIZED, Some("invalid_token")),
    };
    let body = serde_json::json!({"error": {"code": refusal.reason.as_str(), "message": refusal.detail}});
    let mut response = Response::new(Bytes::from(format!("{body}\n")));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
    } else {
        let challenge = error.and_then(|error| challenge(error, refusal));
        headers.insert(WWW_AUTHENTICATE, challenge.unwrap_or(HeaderValue::from_static("Bearer realm=\"countersign\"")));
    }
    response
}

fn challenge(error: &str, refusal: &Refusal) -> Option<HeaderValue> {
    let quotable = |c: char| match c {
        '"' | '\\' => '\'',
        ' '..='~' => c,
        _ => '?',
    };
    let description: String = refusal.to_string().chars().map(quotable).collect();
    format!("Bearer realm=\"countersign\", error=\"{error}\", error_description=\"{description}\"").try_into().ok()
}
