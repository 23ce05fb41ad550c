//! A token in the query, for the two kinds of request on which a browser can set no header.

use crate::rules::Rules;
use countersign_shared::reason::{Reason, Refusal};
use http::header::{ACCEPT, SEC_WEBSOCKET_VERSION};
use http::{HeaderMap, Uri};
use std::borrow::Cow;

/// The parameter that may hold this request's token.
pub fn name<'a>(rules: &'a Rules, method: &str, headers: &HeaderMap) -> Option<&'a str> {
    let name = rules.token_query.as_deref().filter(|_| method == "GET")?;
    let is_event_source = headers
        .get(ACCEPT)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
    (is_event_source || headers.contains_key(SEC_WEBSOCKET_VERSION)).then_some(name)
}

/// `target` is the path and query.
pub fn find<'a>(target: &'a [u8], name: &str) -> Result<Option<Cow<'a, [u8]>>, Refusal> {
    let query = target
        .splitn(2, |&byte| byte == b'?')
        .nth(1)
        .unwrap_or_default();
    let value = |pair: &'a [u8]| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"=");
    let mut values = query
        .split(|&byte| byte == b'&')
        .filter_map(value)
        .filter(|value| !value.is_empty());
    let first = values.next();
    if values.any(|other| Some(other) != first) {
        return Err(Reason::InvalidArgument
            .because(format!("the query has two different values of {name}")));
    }
    Ok(first.map(|value| percent_encoding::percent_decode(value).into()))
}

/// Leaves the rest of the query as it was written.
pub fn remove(uri: &mut Uri, name: &str) {
    let Some(query) = uri.query() else { return };
    let kept: Vec<_> = query
        .split('&')
        .filter(|pair| pair.split('=').next() != Some(name))
        .collect();
    let target = if kept.is_empty() {
        uri.path().into()
    } else {
        format!("{}?{}", uri.path(), kept.join("&"))
    };
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = target.parse().ok();
    // What is left of a valid URI is valid.
    if let Ok(shorter) = Uri::from_parts(parts) {
        *uri = shorter;
    }
}
