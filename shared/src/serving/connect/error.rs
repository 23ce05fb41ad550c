//! A gRPC status as a Connect error.

use crate::reason::{Reason, Refusal};
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::Full;
use prost::Message;
use serde_json::{Value, json};
use tonic::{Code, Status, body::Body};
use tonic_types::StatusExt;

/// The protocol's name for a code, and its HTTP status.
fn describe(code: Code) -> (&'static str, u16) {
    match code {
        Code::Cancelled => ("canceled", 499),
        Code::InvalidArgument => ("invalid_argument", 400),
        Code::DeadlineExceeded => ("deadline_exceeded", 504),
        Code::NotFound => ("not_found", 404),
        Code::AlreadyExists => ("already_exists", 409),
        Code::PermissionDenied => ("permission_denied", 403),
        Code::ResourceExhausted => ("resource_exhausted", 429),
        Code::FailedPrecondition => ("failed_precondition", 400),
        Code::Aborted => ("aborted", 409),
        Code::OutOfRange => ("out_of_range", 400),
        Code::Unimplemented => ("unimplemented", 501),
        Code::Internal => ("internal", 500),
        Code::Unavailable => ("unavailable", 503),
        Code::DataLoss => ("data_loss", 500),
        Code::Unauthenticated => ("unauthenticated", 401),
        Code::Ok | Code::Unknown => ("unknown", 500),
    }
}

fn details(status: &Status) -> Vec<Value> {
    let mut all = Vec::new();
    for detail in tonic_types::Status::decode(status.details())
        .unwrap_or_default()
        .details
    {
        let name = detail.type_url.rsplit('/').next().unwrap_or_default();
        let mut shown = json!({"type": name, "value": STANDARD_NO_PAD.encode(&detail.value)});
        // For a caller that has no protobuf.
        if let Some(reason) = Reason::of(status).filter(|_| name == "google.rpc.ErrorInfo") {
            shown["debug"] = json!({"reason": reason.as_str()});
        }
        all.push(shown);
    }
    all
}

pub fn reply(status: &Status) -> Response<Body> {
    let (code, http_status) = describe(status.code());
    let body = json!({"code": code, "message": status.message(), "details": details(status)});
    let mut response = Response::new(Body::new(Full::new(Bytes::from(format!("{body}\n")))));
    *response.status_mut() =
        StatusCode::from_u16(http_status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if let Some(delay) = status
        .get_details_retry_info()
        .and_then(|retry| retry.retry_delay)
    {
        response
            .headers_mut()
            .insert(RETRY_AFTER, delay.as_secs().into());
    }
    response
}

/// For a request that is no call, where HTTP has a status of its own.
pub fn reply_as(http_status: StatusCode, refusal: Refusal) -> Response<Body> {
    let mut response = reply(&refusal.into());
    *response.status_mut() = http_status;
    response
}
