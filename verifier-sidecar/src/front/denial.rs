//! A refusal as an HTTP reply (RFC 6750, section 3, and RFC 9449, section 7.1).

use crate::{Gate, gate::Stop};
use bytes::Bytes;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{bearer, bearer::Scheme, dpop};
use http::header::{self, CACHE_CONTROL, CONTENT_TYPE, ORIGIN, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

/// What a page may read of a refusal, beside its status and body.
const EXPOSED: &str =
    "www-authenticate, retry-after, grpc-status, grpc-message, grpc-status-details-bin";

/// What shapes a refusal for the one who asked.
pub struct Asker {
    origin: Option<HeaderValue>,
    /// The content type of a gRPC call.
    call: Option<HeaderValue>,
    uses_dpop: bool,
}

impl Asker {
    pub fn of(request: &HeaderMap) -> Self {
        let call = request
            .get(CONTENT_TYPE)
            .filter(|_| is_grpc(request))
            .cloned();
        let sent = request.get(header::AUTHORIZATION);
        let sent = sent.and_then(|value| bearer::parse_either(value.as_bytes()));
        Self {
            origin: request.get(ORIGIN).cloned(),
            call,
            uses_dpop: matches!(sent, Some((Scheme::Dpop, _))),
        }
    }

    pub fn is_grpc(&self) -> bool {
        self.call.is_some()
    }

    /// A gRPC status, in the call's own content type: gRPC-Web's clients read no other.
    pub fn grpc_reply<B: Default>(&self, refusal: Refusal) -> Response<B> {
        let mut response = tonic::Status::from(refusal).into_http();
        if let Some(kind) = &self.call {
            response.headers_mut().insert(CONTENT_TYPE, kind.clone());
        }
        response
    }

    /// The answer over HTTP to a request that goes no further.
    pub fn answer(&self, stop: Stop, gate: &Gate) -> Response<Bytes> {
        let (refusal, scope) = match stop {
            Stop::Refused(refusal, scope) => (refusal, scope),
            Stop::ForBrowser(_, response) | Stop::Answered(response) => return *response,
        };
        let mut response = reply(&refusal);
        if let Some(challenge) = response.headers_mut().get_mut(WWW_AUTHENTICATE) {
            let start = self.start_of_challenge(&scope, gate);
            let rest = &challenge.as_bytes()["Bearer".len()..];
            if let Ok(whole) = HeaderValue::from_bytes(&[start.as_bytes(), rest].concat()) {
                *challenge = whole;
            }
        }
        self.share(response, gate)
    }

    /// The scheme, and the parameters that go before the description, since some clients take the
    /// first that looks like them.
    fn start_of_challenge(&self, scope: &str, gate: &Gate) -> String {
        let mut start = match self.uses_dpop {
            true => format!("DPoP algs=\"{}\",", dpop::ALGORITHMS.join(" ")),
            false => "Bearer".into(),
        };
        if let Some(resource) = &gate.rules().resource {
            start.push_str(&format!(
                " resource_metadata=\"{}\",",
                resource.metadata_url
            ));
            if !scope.is_empty() {
                start.push_str(&format!(" scope=\"{scope}\","));
            }
        }
        start
    }

    /// Lets the asker's page read a refusal, if the rules list its origin. Otherwise it sees only a
    /// network error.
    pub fn share<B>(&self, mut refusal: Response<B>, gate: &Gate) -> Response<B> {
        let Some(origin) = &self.origin else {
            return refusal;
        };
        let rules = gate.rules();
        let headers = refusal.headers_mut();
        let text = HeaderValue::from_static;
        let mut listed = rules.trusted_origins.iter().chain(&rules.cors_origins);
        if listed
            .any(|known| known != "*" && origin.as_bytes().eq_ignore_ascii_case(known.as_bytes()))
        {
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, text("true"));
        } else if rules.cors_origins.iter().any(|known| known == "*") {
            headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, text("*"));
        } else {
            return refusal;
        }
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, text(EXPOSED));
        headers.insert(header::VARY, text("origin"));
        refusal
    }
}

fn has_type(headers: &HeaderMap, start: &str) -> bool {
    let kind = headers
        .get(CONTENT_TYPE)
        .and_then(|kind| kind.as_bytes().get(..start.len()));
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
        Reason::Unimplemented => (StatusCode::NOT_IMPLEMENTED, Some("invalid_request")),
        Reason::InsufficientScope | Reason::Forbidden => {
            (StatusCode::FORBIDDEN, Some("insufficient_scope"))
        }
        Reason::Unauthorized => (StatusCode::UNAUTHORIZED, None),
        Reason::InvalidDpopProof => (StatusCode::UNAUTHORIZED, Some("invalid_dpop_proof")),
        Reason::InsufficientUserAuthentication => (
            StatusCode::UNAUTHORIZED,
            Some("insufficient_user_authentication"),
        ),
        _ => (StatusCode::UNAUTHORIZED, Some("invalid_token")),
    };
    let body =
        serde_json::json!({"error": {"code": refusal.reason.as_str(), "message": refusal.detail}});
    let mut response = Response::new(Bytes::from(format!("{body}\n")));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
    } else {
        let challenge = error.and_then(|error| challenge(error, refusal));
        headers.insert(
            WWW_AUTHENTICATE,
            challenge.unwrap_or(HeaderValue::from_static("Bearer realm=\"countersign\"")),
        );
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
    let mut challenge = format!(
        "Bearer realm=\"countersign\", error=\"{error}\", error_description=\"{description}\""
    );
    for (name, value) in refusal.facts() {
        challenge.push_str(&format!(", {name}=\"{value}\""));
    }
    challenge.try_into().ok()
}
