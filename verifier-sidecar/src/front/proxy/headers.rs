//! The headers that belong to one hop, and those that say where a request came from.

use crate::{Rules, gate, identity};
use countersign_shared::reason::{Reason, Refusal};
use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Version, request::Parts};
use hyper::body::{Body, Incoming};
use ipnet::IpNet;
use std::net::SocketAddr;

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The other end of a connection.
pub struct Peer {
    address: Option<HeaderValue>,
    /// Whether it is a proxy whose account of the client is believed.
    is_trusted: bool,
    is_tls: bool,
}

impl Peer {
    /// One with no address is on a Unix socket, and so is a program of this machine's that was let
    /// in.
    pub fn new(address: Option<SocketAddr>, is_tls: bool, trusted: &[IpNet]) -> Self {
        let ip = address.map(|address| address.ip().to_canonical());
        let is_trusted = ip.is_none_or(|ip| trusted.iter().any(|range| range.contains(&ip)));
        Self {
            address: ip.and_then(|ip| ip.to_string().try_into().ok()),
            is_trusted,
            is_tls,
        }
    }
}

fn words<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

pub fn has_word(headers: &HeaderMap, name: &HeaderName, word: &str) -> bool {
    words(headers, name).any(|given| given.eq_ignore_ascii_case(word.as_bytes()))
}

/// No other upgrade is passed on: over h2c, for one, requests would go by unchecked.
pub fn is_websocket(request: &Request<Incoming>) -> bool {
    let headers = request.headers();
    has_word(headers, &UPGRADE, "websocket")
        && has_word(headers, &CONNECTION, "upgrade")
        && (request.method(), request.version()) == (&Method::GET, Version::HTTP_11)
}

/// hyper undoes only `chunked`, so a body in any other coding would go on as if it were in none.
pub fn has_other_coding(headers: &HeaderMap) -> bool {
    let is = |coding: &[u8], name: &str| coding.eq_ignore_ascii_case(name.as_bytes());
    let codings = words(headers, &TRANSFER_ENCODING).filter(|coding| !coding.is_empty());
    let mut codings = codings.skip_while(|coding| is(coding, "identity"));
    codings.next().is_some_and(|first| !is(first, "chunked")) || codings.next().is_some()
}

/// Whether a header says where a request came from.
fn is_hearsay(name: &str) -> bool {
    let starts = |prefix: &str| {
        name.get(..prefix.len())
            .is_some_and(|start| identity::is_spelling_of(prefix, start))
    };
    name == "forwarded" || starts("x-forwarded-") || starts("x-real-ip")
}

/// Some servers merge trailers into the headers, so these could carry anything past the check of
/// the head.
pub fn harmless_trailers(mut trailers: HeaderMap, rules: &Rules) -> HeaderMap {
    let judged: Vec<_> = trailers
        .keys()
        .filter(|name| gate::is_judged(rules, name))
        .cloned()
        .collect();
    for name in judged {
        drop(trailers.remove(name));
    }
    strip(&mut trailers, is_hearsay);
    trailers
}

/// Removes the headers of the last hop, and those that `also` picks.
fn strip(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    let is_hop = |name: &str| {
        matches!(
            name,
            "connection"
                | "keep-alive"
                | "proxy-connection"
                | "te"
                | "transfer-encoding"
                | "upgrade"
                | "http2-settings"
        ) || matches!(name, "proxy-authenticate" | "proxy-authorization")
    };
    let mut doomed: Vec<_> = headers
        .keys()
        .filter(|name| is_hop(name.as_str()) || also(name.as_str()))
        .cloned()
        .collect();
    if doomed.is_empty() {
        return;
    }
    doomed.extend(words(headers, &CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok()));
    // A length that came with chunks is not the body's.
    doomed.extend(
        headers
            .contains_key(TRANSFER_ENCODING)
            .then_some(CONTENT_LENGTH),
    );
    for name in doomed {
        drop(headers.remove(name));
    }
}

fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// The values of a repeated header, as one.
fn joined<'a>(
    values: impl IntoIterator<Item = &'a HeaderValue>,
    separator: &[u8],
) -> Option<HeaderValue> {
    HeaderValue::from_bytes(
        &values
            .into_iter()
            .map(HeaderValue::as_bytes)
            .collect::<Vec<_>>()
            .join(separator),
    )
    .ok()
}

/// Leaves the request as HTTP/1.1 would carry it.
pub fn prepare_request(
    head: &mut Parts,
    body: &impl Body,
    peer: &Peer,
    is_websocket: bool,
) -> Result<(), Refusal> {
    let headers = &mut head.headers;
    if headers.get_all(HOST).iter().nth(1).is_some() {
        return Err(Reason::InvalidArgument.because("the request has two Host headers"));
    }
    let host = head
        .uri
        .authority()
        .and_then(|authority| authority.as_str().rsplit('@').next()?.try_into().ok());
    let host = host.or_else(|| headers.get(HOST).cloned());
    let takes_trailers = has_word(headers, &TE, "trailers");
    if host.is_none() && head.version >= Version::HTTP_11 {
        return Err(Reason::InvalidArgument.because("the request has no Host header"));
    }
    if has_other_coding(headers) {
        return Err(
            Reason::Unimplemented.because("the only transfer coding that is forwarded is chunked")
        );
    }
    strip(headers, |name| !peer.is_trusted && is_hearsay(name));
    headers
        .try_reserve(16)
        .map_err(|_| Reason::InvalidArgument.because("the request has too many headers"))?;

    if let Some(address) = &peer.address {
        let chain = headers
            .contains_key(&FOR)
            .then(|| joined(headers.get_all(&FOR).iter().chain([address]), b", "))
            .flatten();
        headers.insert(&FOR, chain.unwrap_or_else(|| address.clone()));
    }
    headers
        .entry(&PROTO)
        .or_insert(HeaderValue::from_static(if peer.is_tls {
            "https"
        } else {
            "http"
        }));
    if let Some(host) = host {
        headers
            .entry(&FORWARDED_HOST)
            .or_insert_with(|| host.clone());
        headers.insert(HOST, host);
    }
    if headers.get_all(COOKIE).iter().nth(1).is_some() {
        joined(headers.get_all(COOKIE), b"; ").map(|cookies| headers.insert(COOKIE, cookies));
    }
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    // Otherwise the body of a GET would be dropped.
    if body.size_hint().exact().is_none() {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if is_websocket {
        ask_for_websocket(headers);
    }
    if let Some(target) = head.uri.authority().and(head.uri.path_and_query()) {
        head.uri = target.clone().into();
    }
    head.version = Version::HTTP_11;
    Ok(())
}

pub fn prepare_response(headers: &mut HeaderMap, is_websocket: bool) {
    strip(headers, |_| false);
    if is_websocket {
        ask_for_websocket(headers);
    }
}
