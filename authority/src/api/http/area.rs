//! The parts of the HTTP port, which differ in what other origins may do there.

use super::oauth;
use axum::http::header::{self, HeaderMap, HeaderValue};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use countersign_openid::paths;

#[derive(Clone, Copy, PartialEq)]
pub enum Area {
    /// Browsers are sent here, with our cookies. No other origin may read an answer.
    Pages,
    /// No cookie counts here, so any origin may call, as a single-page application must.
    Open,
    /// Only the origins of `accounts.allowed_origins` may call.
    Routes,
}

impl Area {
    pub fn of(path: &str, has_provider: bool) -> Self {
        match path {
            _ if path.starts_with("/.well-known/") => Self::Open,
            _ if !has_provider => Self::Routes,
            paths::AUTHORIZE | paths::LOGOUT | paths::DEVICE | "/account" => Self::Pages,
            _ if path.starts_with("/account/") => Self::Pages,
            paths::JWKS | paths::USERINFO | paths::DEVICE_AUTHORIZATION => Self::Open,
            oauth::TOKEN | oauth::REVOKE | paths::REGISTER => Self::Open,
            _ => Self::Routes,
        }
    }
}

/// Who may read the answer to one request.
pub enum Readers {
    Nobody,
    Anyone,
    /// This origin, with its cookies.
    Trusted(HeaderValue),
}

impl Readers {
    pub fn of(area: Area, headers: &HeaderMap, trusted: &[String]) -> Self {
        let is_trusted = |origin: &&HeaderValue| {
            let is_it = |known: &String| origin.as_bytes().eq_ignore_ascii_case(known.as_bytes());
            trusted.iter().any(is_it)
        };
        match (area, headers.get(header::ORIGIN).filter(is_trusted)) {
            (Area::Pages, _) | (Area::Routes, None) => Self::Nobody,
            (_, Some(origin)) => Self::Trusted(origin.clone()),
            (Area::Open, None) => Self::Anyone,
        }
    }

    /// The answer, if the request is a preflight of theirs.
    pub fn preflight(&self, area: Area, method: &Method, headers: &HeaderMap) -> Option<Response> {
        if method != Method::OPTIONS || matches!(self, Self::Nobody) {
            return None;
        }
        let text = HeaderValue::from_static;
        // Libraries add headers of their own, and none of those means anything here.
        let asked = headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
        let asked = asked.filter(|_| area == Area::Open).cloned();
        let allowed = [
            (
                header::ACCESS_CONTROL_ALLOW_METHODS,
                text("GET, POST, PUT, DELETE"),
            ),
            (
                header::ACCESS_CONTROL_ALLOW_HEADERS,
                asked.unwrap_or(text("authorization, content-type")),
            ),
            (header::ACCESS_CONTROL_MAX_AGE, text("600")),
        ];
        Some((StatusCode::NO_CONTENT, allowed).into_response())
    }

    pub fn allow(self, headers: &mut HeaderMap) {
        // A JWKS is open to all, and cached.
        if headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
            return;
        }
        let text = HeaderValue::from_static;
        let (origin, exposed) = match self {
            Self::Nobody => return,
            Self::Anyone => (text("*"), "retry-after, www-authenticate"),
            Self::Trusted(origin) => {
                headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, text("true"));
                headers.insert(header::VARY, text("origin"));
                (origin, "retry-after")
            }
        };
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, text(exposed));
    }
}
