//! The service as an OAuth protected resource (RFC 9728), so that a client can find where to get a
//! token from the service's URL alone.

use crate::{Rules, Verifier, front::denial};
use bytes::Bytes;
use countersign_shared::browser;
use countersign_shared::reason::Reason;
use http::header::{self, HeaderValue};
use http::{Response, StatusCode};
use serde_json::json;

pub const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

#[derive(Debug)]
pub struct Resource {
    /// As it was written, since clients compare it.
    pub url: String,
    /// With no slash at its end.
    path: String,
    pub metadata_url: String,
}

impl Resource {
    pub fn new(url: &str) -> Option<Self> {
        let (origin, path) = browser::split_url(url)?;
        let path = path.trim_end_matches('/');
        Some(Self {
            url: url.into(),
            path: path.into(),
            metadata_url: format!("{origin}{WELL_KNOWN}{path}"),
        })
    }

    /// Older clients ask at the root, whatever the resource's path.
    pub fn is_described_at(&self, target: &[u8]) -> bool {
        let Some(rest) = target.strip_prefix(WELL_KNOWN.as_bytes()) else {
            return false;
        };
        let rest = rest.split(|&byte| byte == b'?').next().unwrap_or_default();
        let rest = rest.strip_suffix(b"/").unwrap_or(rest);
        rest.is_empty() || rest == self.path.as_bytes()
    }

    pub fn describe(&self, rules: &Rules, verifier: &Verifier, method: &str) -> Response<Bytes> {
        let mut response = match (method, verifier.check_current()) {
            ("OPTIONS", _) => {
                let mut response = Response::new(Bytes::new());
                *response.status_mut() = StatusCode::NO_CONTENT;
                response
            }
            ("GET" | "HEAD", Ok(())) => Response::new(self.document(rules, verifier)),
            (_, Ok(())) => denial::reply(&Reason::InvalidArgument.because("this takes GET")),
            (_, Err(refusal)) => denial::reply(&refusal),
        };
        for (name, value) in [
            (header::CONTENT_TYPE, "application/json"),
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        ] {
            let value = HeaderValue::from_static(value);
            response.headers_mut().insert(name, value);
        }
        response
    }

    fn document(&self, rules: &Rules, verifier: &Verifier) -> Bytes {
        let mut document = json!({
            "resource": self.url,
            "authorization_servers": verifier.issuers(),
            "bearer_methods_supported": ["header"],
        });
        let scopes = rules.all_scopes();
        // Some clients would ask for an empty scope.
        if !scopes.is_empty() {
            document["scopes_supported"] = json!(scopes);
        }
        document.to_string().into()
    }
}
