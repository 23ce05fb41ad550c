//! Tokens as cookies, where no script can read them.

use axum::http::header::{HOST, SET_COOKIE};
use axum::http::{HeaderMap, HeaderValue, uri::Authority};
use countersign_accounts::Settings;
use countersign_core::tokens::TokenPair;
use countersign_shared::{browser, clock::Time};

pub const ACCESS: &str = "access_token";
pub const REFRESH: &str = "refresh_token";
/// Logging out must work after the access token has expired.
const REFRESH_PATHS: [&str; 2] = ["/api/auth/logout", "/api/auth/refresh"];
const SWITCH_PATH: &str = "/api/auth/switch-organization";
/// How many of the domains above a host are cleared of an earlier cookie.
const MOST_DOMAINS: usize = 4;

/// Sets the pair's cookies or, with no pair, clears them.
pub fn headers(
    settings: &Settings,
    request: &HeaderMap,
    pair: Option<&TokenPair>,
    now: Time,
) -> HeaderMap {
    let cookie = |name: &str, (value, expires): (&str, Time), path: &str, domain: Option<&str>| {
        let life = expires.seconds() - now.seconds();
        let domain = domain
            .map(|domain| format!("; Domain={domain}"))
            .unwrap_or_default();
        format!(
            "{name}={value}; Max-Age={life}; Path={path}{domain}; HttpOnly; Secure; SameSite=Strict"
        )
    };
    let gone = ("", now);
    let access = pair.map_or(gone, |pair| (&pair.access_token, pair.access_expires_at));
    let refresh = pair.map_or(gone, |pair| (&pair.refresh_token, pair.refresh_expires_at));
    let domain = settings.cookie_domain.as_deref();

    // First, since some browsers take a host's own cookie and its domain's for the same.
    let mut all = Vec::from_iter(
        stale_scopes(request, domain)
            .iter()
            .map(|old| cookie(ACCESS, gone, "/", old.as_deref())),
    );
    // Only the access token goes to other hosts of the domain.
    all.push(cookie(ACCESS, access, "/", domain));
    let paths = REFRESH_PATHS
        .into_iter()
        .chain(settings.switch_needs_refresh_token().then_some(SWITCH_PATH));
    all.extend(paths.map(|path| cookie(REFRESH, refresh, path, None)));
    all.into_iter()
        .filter_map(|cookie| Some((SET_COOKIE, HeaderValue::try_from(cookie).ok()?)))
        .collect()
}

/// Where an earlier `cookie_domain` may have left a cookie, which would be sent beside the new one.
/// `None` is the host.
fn stale_scopes(request: &HeaderMap, current: Option<&str>) -> Vec<Option<String>> {
    let mut scopes = Vec::from_iter(current.map(|_| None));
    let host = request
        .get(HOST)
        .and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let Some(host) = host.filter(|_| browser::cookie(request, ACCESS) != Ok(None)) else {
        return scopes;
    };
    let is_name = host.host().ends_with(char::is_alphabetic)
        && host
            .host()
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    let above = std::iter::successors(Some(host.host()), |name| Some(name.split_once('.')?.1));
    let is_current = |name: &str| {
        current.is_some_and(|domain| domain.trim_start_matches('.').eq_ignore_ascii_case(name))
    };
    let others = above.filter(|name| is_name && name.contains('.') && !is_current(name));
    scopes.extend(others.take(MOST_DOMAINS).map(|name| Some(name.into())));
    scopes
}
