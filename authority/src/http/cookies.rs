//! Tokens as cookies, where no script can read them.

use crate::{config::Accounts, domain::TokenPair};
use axum::http::{HeaderMap, HeaderValue, header::SET_COOKIE};
use countersign_shared::clock::Time;

pub const ACCESS: &str = "access_token";
pub const REFRESH: &str = "refresh_token";
/// Logging out must work after the access token has expired.
const REFRESH_PATHS: [&str; 2] = ["/api/auth/logout", "/api/auth/refresh"];

/// Sets the pair's cookies or, with no pair, clears them.
pub fn headers(settings: &Accounts, pair: Option<&TokenPair>, now: Time) -> HeaderMap {
    let (access, refresh) = pair.map_or((("", now), ("", now)), |pair| {
        ((pair.access_token.as_str(), pair.access_expires_at), (pair.refresh_token.as_str(), pair.refresh_expires_at))
    });
    // Only the access token goes to other hosts of the domain.
    let domain = settings.cookie_domain.as_ref().map(|domain| format!("; Domain={domain}")).unwrap_or_default();
    let all = [(ACCESS, access, "/", domain.as_str())]
        .into_iter()
        .chain(REFRESH_PATHS.map(|path| (REFRESH, refresh, path, "")));
    let cookies = all.filter_map(|(name, (value, expires), path, domain)| {
        let life = expires.seconds() - now.seconds();
        HeaderValue::try_from(format!(
            "{name}={value}; Max-Age={life}; Path={path}{domain}; HttpOnly; Secure; SameSite=Strict"
        ))
        .ok()
    });
    cookies.map(|cookie| (SET_COOKIE, cookie)).collect()
}
