//! What a browser's request says of itself.

use crate::reason::{Reason, Refusal};
use http::HeaderMap;
use http::header::{COOKIE, HOST, ORIGIN, SEC_WEBSOCKET_VERSION};

/// The value of a cookie, unless it is missing or empty.
pub fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>, Refusal> {
    let pairs = headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|header| header.as_bytes().split(|&byte| byte == b';'));
    let values = pairs.filter_map(|pair| {
        pair.trim_ascii()
            .strip_prefix(name.as_bytes())?
            .strip_prefix(b"=")
    });
    let unquoted = values.map(|value| {
        value
            .strip_prefix(b"\"")
            .and_then(|rest| rest.strip_suffix(b"\""))
            .unwrap_or(value)
    });
    let mut values = unquoted.filter(|value| !value.is_empty());
    let first = values.next();
    // A neighbouring host can plant one, and nothing says which is ours.
    if values.any(|other| Some(other) != first) {
        return Err(Reason::InvalidArgument.because(format!(
            "the request has two different cookies named {name}"
        )));
    }
    Ok(first)
}

/// Whether a setting names one origin, with no path or wildcard.
pub fn is_origin(text: &str) -> bool {
    text.split_once("://")
        .is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '*']))
}

/// Whether a page of an origin that is neither this one nor trusted is asking to change something.
/// A request that is not a browser's has no such page.
pub fn is_foreign_write(method: &str, headers: &HeaderMap, trusted: &[String]) -> bool {
    if matches!(method, "GET" | "HEAD" | "OPTIONS") && !headers.contains_key(SEC_WEBSOCKET_VERSION)
    {
        return false;
    }
    let text = |name| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    let origin = text(ORIGIN.as_str());
    if origin.is_some_and(|origin| {
        trusted
            .iter()
            .any(|known| known.eq_ignore_ascii_case(origin))
    }) {
        return false;
    }
    match (text("sec-fetch-site"), origin) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => {
            let host = origin.split_once("://").map(|(_, host)| host);
            let is_ours = |own: &str| host.is_some_and(|host| host.eq_ignore_ascii_case(own));
            ![text(HOST.as_str()), text("x-forwarded-host")]
                .into_iter()
                .flatten()
                .any(is_ours)
        }
        (None, None) => false,
    }
}
