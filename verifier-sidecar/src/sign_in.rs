//! Signing browsers in, for a service that has no code for it.
//!
//! The cookie holds a session's secret, which does not rotate, so neither racing tabs nor a lost
//! reply can end the session. What the secret stands for is asked of the authority and cached like a
//! token's claims. Nothing else is kept here, so any sidecar of the service can take any request.

mod flow;
mod pages;
mod routes;

pub(crate) use pages::no_access;
pub(crate) use routes::PREFIX;

use aws_lc_rs::digest::{SHA256, digest};
use countersign_proto::v1 as pb;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{browser, ids, jws, keyset::KeySet, text};
use http::header::{ACCEPT, COOKIE, UPGRADE};
use http::{HeaderMap, HeaderValue};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use std::{fmt, path::PathBuf};

/// `[sign_in]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Written {
    client_id: String,
    client_secret_file: PathBuf,
    public_url: String,
    #[serde(default)]
    ignore_bearer: bool,
}

pub struct SignIn {
    client_id: String,
    client_secret: SecretString,
    /// Where browsers reach the service. No header of a request has a say in it.
    pub origin: String,
    /// Its application and origin. A cookie is good only where this is the same.
    pub binding: String,
    /// `Authorization` is the service's own business.
    pub ignores_bearer: bool,
    session_cookie: String,
    flow_cookie: String,
    guards: routes::Guards,
}

impl fmt::Debug for SignIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SignIn").field(&self.binding).finish()
    }
}

impl SignIn {
    /// The error is a key of the table, and what is wrong with it.
    pub fn new(written: Written) -> Result<Self, (&'static str, String)> {
        ids::check_name(&written.client_id).map_err(|problem| ("client_id", problem))?;
        let origin = match browser::split_url(&written.public_url) {
            Some((origin, "" | "/")) => origin,
            _ => {
                let problem = "must be like \"https://app.example.com\", with no path";
                return Err(("public_url", problem.into()));
            }
        };
        let client_secret = text::read_secret(&written.client_secret_file).map_err(|error| {
            (
                "client_secret_file",
                countersign_shared::logging::chain(&error),
            )
        })?;
        text::warn_if_exposed([&written.client_secret_file]);
        let binding = format!("{} {origin}", written.client_id);
        // Cookies take no account of ports, so services on one host need names of their own.
        let mark = hex::encode(&digest(&SHA256, binding.as_bytes()).as_ref()[..4]);
        let prefix = if origin.starts_with("https:") {
            "__Host-"
        } else {
            ""
        };
        Ok(Self {
            client_id: written.client_id,
            client_secret,
            origin,
            binding,
            ignores_bearer: written.ignore_bearer,
            session_cookie: format!("{prefix}{OUR_COOKIES}{mark}"),
            flow_cookie: format!("{prefix}{OUR_COOKIES}{mark}_flow"),
            guards: routes::Guards::default(),
        })
    }

    pub fn credentials(&self) -> Option<pb::ApplicationCredentials> {
        Some(pb::ApplicationCredentials {
            client_id: self.client_id.clone(),
            client_secret: self.client_secret.expose_secret().into(),
        })
    }

    /// The request's session cookie. A browser sends it whichever page asks it to.
    pub fn cookie<'a>(
        &self,
        method: &str,
        headers: &'a HeaderMap,
        trusted: &[String],
    ) -> Result<Option<&'a [u8]>, Refusal> {
        let cookie = browser::cookie(headers, &self.session_cookie)?;
        if cookie.is_some() && browser::is_foreign_write_at(&self.origin, method, headers, trusted)
        {
            let problem = "a page of another origin may not act with this cookie";
            return Err(Reason::Forbidden.because(problem));
        }
        Ok(cookie)
    }

    /// The cookie for a session's secret. Its check value lets junk be refused with no call.
    fn seal(&self, secret: &str, keys: &KeySet) -> Option<String> {
        let check = keys.opaque_filter()?.check_value(&[&self.binding, secret]);
        Some(format!("{secret}.{}", jws::encode(check)))
    }

    /// The secret in a cookie of this service's.
    pub fn open<'a>(&self, cookie: &'a str, keys: &KeySet) -> Result<&'a str, Refusal> {
        let (secret, _) = cookie.split_once('.').unwrap_or_default();
        let expected = self.seal(secret, keys).unwrap_or_default();
        if secret.is_empty() || !flow::is_same(&expected, cookie) {
            return Err(Reason::InvalidToken.because("the cookie is damaged, or another service's"));
        }
        Ok(secret)
    }

    /// With no `life`, in seconds, it lasts until the browser is closed.
    fn set_cookie(&self, name: &str, value: &str, life: Option<i64>) -> String {
        // A `Strict` one would not come along from the sign-in page, nor from a link in a mail.
        let mut cookie = format!("{name}={value}; Path=/; HttpOnly; SameSite=Lax");
        if self.origin.starts_with("https:") {
            cookie.push_str("; Secure");
        }
        if let Some(life) = life {
            cookie.push_str(&format!("; Max-Age={life}"));
        }
        cookie
    }
}

/// Starts the name of every cookie of ours, the authority's included, which a service on its host
/// would otherwise be sent.
const OUR_COOKIES: &str = "countersign_";

fn is_ours(name: &[u8]) -> bool {
    let prefixes: [&[u8]; 2] = [b"__Host-", b"__Secure-"];
    let bare = prefixes
        .iter()
        .find_map(|prefix| name.strip_prefix(*prefix));
    bare.unwrap_or(name).starts_with(OUR_COOKIES.as_bytes())
}

/// A request's cookies without ours, nor the one named `also`. `None` if none is left.
pub fn other_cookies(headers: &HeaderMap, also: Option<&str>) -> Option<HeaderValue> {
    let mut kept = Vec::new();
    for header in headers.get_all(COOKIE) {
        for pair in header.as_bytes().split(|&byte| byte == b';') {
            let pair = pair.trim_ascii();
            let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default();
            if pair.is_empty() || is_ours(name) || also.is_some_and(|also| also.as_bytes() == name)
            {
                continue;
            }
            if !kept.is_empty() {
                kept.extend_from_slice(b"; ");
            }
            kept.extend_from_slice(pair);
        }
    }
    if kept.is_empty() {
        return None;
    }
    HeaderValue::from_bytes(&kept).ok()
}

/// Whether a person is opening a page, and so can be sent to sign in. Browsers say so only over
/// TLS and on loopback.
pub fn is_navigation(method: &str, headers: &HeaderMap) -> bool {
    let wants_a_page = || {
        let mut accepted = headers.get_all(ACCEPT).iter();
        accepted.any(|types| {
            types
                .to_str()
                .is_ok_and(|types| types.contains("text/html"))
        })
    };
    let is_scripted = || headers.contains_key("x-requested-with") && !is_web_view(headers);
    match headers.get("sec-fetch-mode") {
        _ if method != "GET" || headers.contains_key(UPGRADE) => false,
        Some(mode) => mode == "navigate",
        None => wants_a_page() && !is_scripted(),
    }
}

/// Android's web views put their application's name there, where scripts put `XMLHttpRequest`.
fn is_web_view(headers: &HeaderMap) -> bool {
    let name = headers.get("x-requested-with");
    name.is_some_and(|name| name.as_bytes().contains(&b'.'))
}
