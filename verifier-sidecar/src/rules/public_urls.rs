//! Where clients reach the service, which a DPoP proof must name.
//!
//! A request's `Host` cannot say it: a false server that has been sent a token and a proof could
//! pass both on, under its own name.

use crate::{resource::Resource, sign_in::SignIn};
use countersign_shared::{browser, dial, dpop::Url};
use http::HeaderMap;

const MOST_URLS: usize = 64;

/// Each an origin, and the start of the path that a gateway takes off.
#[derive(Debug, Default)]
pub struct PublicUrls(Vec<(String, String)>);

impl PublicUrls {
    pub fn new(urls: &[String]) -> Result<Self, &'static str> {
        let split = |url: &String| {
            let (origin, path) = browser::split_url(url)?;
            Some((origin, path.trim_end_matches('/').into()))
        };
        let all: Option<Vec<_>> = urls.iter().map(split).collect();
        all.filter(|all| (1..=MOST_URLS).contains(&all.len()))
            .map(Self)
            .ok_or("must be 1 to 64 URLs like \"https://api.example.com\", with no query")
    }

    pub fn implied_by(sign_in: Option<&SignIn>, resource: Option<&Resource>) -> Self {
        let of_sign_in = sign_in.map(|sign_in| sign_in.origin.clone());
        let of_resource = resource.and_then(|it| Some(browser::split_url(&it.url)?.0));
        let origins = of_sign_in.into_iter().chain(of_resource);
        Self(origins.map(|origin| (origin, String::new())).collect())
    }

    /// Says why `url` is not that of the request for `target`.
    pub fn check(
        &self,
        url: &Url,
        target: Option<&[u8]>,
        headers: &HeaderMap,
    ) -> Result<(), String> {
        let target =
            target.ok_or("a proof needs the original request's path; set --forward-auth")?;
        let is_below = |(origin, prefix): &(String, String)| {
            url.origin == *origin && url.has_path(prefix, target)
        };
        let is_ours = match &self.0[..] {
            [] if is_own_machine(&url.origin, headers) => url.has_path("", target),
            [] => return Err("the sidecar needs `public_url` to check the proof's `htu`".into()),
            all => all.iter().any(is_below),
        };
        if is_ours {
            return Ok(());
        }
        Err("the proof's `htu` is not the request's public URL".into())
    }
}

/// Whether the origin is on loopback, and the request's own.
fn is_own_machine(origin: &str, headers: &HeaderMap) -> bool {
    let (scheme, _) = origin.split_once("://").unwrap_or_default();
    let is_its_host = |name| {
        let host = headers.get(name).and_then(|host| host.to_str().ok());
        let named =
            host.and_then(|host| Some(browser::split_url(&format!("{scheme}://{host}"))?.0));
        named.is_some_and(|named| named == origin)
    };
    origin.parse().is_ok_and(|url| dial::is_loopback(&url))
        && ["host", "x-forwarded-host"].into_iter().any(is_its_host)
}
