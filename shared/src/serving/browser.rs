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
    is_foreign(method, headers, trusted, |origin| {
        let host = origin.split_once("://").map(|(_, host)| host);
        let is_ours = |own: &str| host.is_some_and(|host| host.eq_ignore_ascii_case(own));
        let own = [HOST.as_str(), "x-forwarded-host"].map(|name| text(headers, name));
        own.into_iter().flatten().any(is_ours)
    })
}

/// The same where our own origin is known, so that no header need be believed about that.
pub fn is_foreign_write_at(
    own: &str,
    method: &str,
    headers: &HeaderMap,
    trusted: &[String],
) -> bool {
    is_foreign(method, headers, trusted, |origin| {
        origin.eq_ignore_ascii_case(own)
    })
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = headers.get(name)?;
    Some(value.to_str().unwrap_or_default())
}

fn is_foreign(
    method: &str,
    headers: &HeaderMap,
    trusted: &[String],
    is_own: impl Fn(&str) -> bool,
) -> bool {
    if matches!(method, "GET" | "HEAD" | "OPTIONS") && !headers.contains_key(SEC_WEBSOCKET_VERSION)
    {
        return false;
    }
    let origin = text(headers, ORIGIN.as_str());
    let is_trusted = |origin| {
        trusted
            .iter()
            .any(|known| known.eq_ignore_ascii_case(origin))
    };
    if origin.is_some_and(is_trusted) {
        return false;
    }
    match (text(headers, "sec-fetch-site"), origin) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => !is_own(origin),
        (None, None) => false,
    }
}

/// A web URL's origin as a browser spells it, and its path. `None` if it has more than those.
pub fn split_url(url: &str) -> Option<(String, &str)> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"?#\"\\*".contains(&byte);
    let (scheme, rest) = url
        .split_once("://")
        .filter(|_| url.bytes().all(is_plain))?;
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let scheme = scheme.to_ascii_lowercase();
    let default_port = match &*scheme {
        "http" => ":80",
        "https" => ":443",
        _ => return None,
    };
    let parsed: http::uri::Authority = host.parse().ok()?;
    let has_bad_port = parsed.port().is_none() && parsed.host() != host;
    if host.contains('@') || has_bad_port || parsed.host().is_empty() {
        return None;
    }
    let host = host.strip_suffix(default_port).unwrap_or(host);
    Some((format!("{scheme}://{}", host.to_ascii_lowercase()), path))
}
