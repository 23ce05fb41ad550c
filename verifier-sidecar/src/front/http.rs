//! `/auth`, the probes, and the routes that a gateway passes straight to the sidecar.

use super::denial::Asker;
use crate::gate::{self, Asked, Carrier, Pass, Stop};
use crate::{Gate, metrics, readiness::Readiness};
use bytes::Bytes;
use countersign_shared::listen::{self, Stream};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::text;
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, COOKIE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode, request::Parts};
use http_body_util::Full;
use hyper::{body::Incoming, service::service_fn};
use std::{convert::Infallible, sync::Arc};
use tokio_util::sync::CancellationToken;

/// A gateway that asks here replaces the request's `Cookie` and `Authorization` with the reply's.
/// At `/auth` they are left out, as they could overflow the buffer of a gateway that wants neither.
const CREDENTIALS: &str = "/auth/credentials";
/// The query of a gateway that needs both headers in every reply, empty if need be.
const EVEN_EMPTY: &str = "empty";

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum ForwardAuth {
    /// X-Forwarded-Method and X-Forwarded-Uri, as Traefik and Caddy send
    XForwarded,
    /// X-Original-Method and X-Original-URI, as nginx is set to send
    XOriginal,
    /// The request's own method, and its path below /auth, as Envoy's HTTP client sends
    Path,
}

pub async fn connection(
    gate: Gate,
    readiness: Arc<Readiness>,
    from: Option<ForwardAuth>,
    stream: Stream,
    stop: CancellationToken,
) {
    let gate = &gate;
    let readiness = &*readiness;
    let service = service_fn(|request| async move {
        let response = route(gate, readiness, from, request).await;
        Ok::<_, Infallible>(response.map(Full::new))
    });
    listen::http1(stream, service, stop).await;
}

async fn route(
    gate: &Gate,
    readiness: &Readiness,
    from: Option<ForwardAuth>,
    request: Request<Incoming>,
) -> Response<Bytes> {
    let (mut head, _) = request.into_parts();
    match head.uri.path() {
        path if path == "/auth" || path.starts_with("/auth/") => {
            let decision = metrics::decision("auth", &head.headers);
            let outcome = auth(gate, from, &mut head).await;
            decision.finish(gate::outcome(&outcome));
            match (outcome, from) {
                (Ok(response), _) => response,
                (Err(Stop::ForBrowser(_, redirect)), Some(ForwardAuth::XOriginal))
                    if redirect.status().is_redirection() =>
                {
                    for_nginx(*redirect)
                }
                (Err(stop), _) => Asker::of(&head.headers).answer(stop, gate),
            }
        }
        "/healthz" => plain(StatusCode::OK, "ok"),
        "/startupz" => probed(readiness.started()),
        // Boxed, so that the future of every other request stays small.
        "/readyz" => probed(Box::pin(readiness.ready(&head.headers)).await),
        _ => Box::pin(own_route(gate, &head)).await,
    }
}

async fn own_route(gate: &Gate, head: &Parts) -> Response<Bytes> {
    let target = head.uri.path_and_query();
    let asked = Asked {
        method: head.method.as_str(),
        target: target.map(|target| target.as_str().as_bytes()),
        headers: &head.headers,
        carrier: Carrier::Obedient,
    };
    let missing = "not found; this port serves /auth, /healthz, /startupz and /readyz";
    let answer = gate.own_route(&asked).await;
    answer.unwrap_or_else(|| plain(StatusCode::NOT_FOUND, missing))
}

/// nginx takes no redirect from here. Its configuration makes one of a 401 that has a `Location`.
fn for_nginx(mut redirect: Response<Bytes>) -> Response<Bytes> {
    *redirect.status_mut() = StatusCode::UNAUTHORIZED;
    let challenge = HeaderValue::from_static("Bearer realm=\"countersign\"");
    redirect.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    redirect
}

fn probed(outcome: Result<(), String>) -> Response<Bytes> {
    match outcome {
        Ok(()) => plain(StatusCode::OK, "ready"),
        Err(missing) => plain(StatusCode::SERVICE_UNAVAILABLE, &text::printable(&missing)),
    }
}

async fn auth(
    gate: &Gate,
    from: Option<ForwardAuth>,
    head: &mut Parts,
) -> Result<Response<Bytes>, Stop> {
    let (method, target) = original(from, head)?;
    let asked = Asked {
        method,
        target,
        headers: &head.headers,
        carrier: Carrier::ForwardAuth,
    };
    let pass = gate.admit_as(asked).await?;
    check_no_impostor(&pass, &head.headers)?;
    let credentials = credentials(&pass, from, head)?;
    // The request's map becomes the reply's, which saves allocating one.
    let mut headers = std::mem::take(&mut head.headers);
    headers.clear();
    for (name, value) in credentials {
        headers.append(name, value);
    }
    for (name, value) in pass.headers() {
        // Sent even when empty, as some proxies keep the client's header if the reply has none.
        headers.insert(name, value.cloned().unwrap_or(HeaderValue::from_static("")));
    }
    let mut response = Response::new(Bytes::new());
    *response.headers_mut() = headers;
    Ok(response)
}

/// The `Cookie` and `Authorization` that the service is to get, if the gateway takes them from us.
fn credentials(
    pass: &Pass,
    from: Option<ForwardAuth>,
    head: &Parts,
) -> Result<Vec<(HeaderName, HeaderValue)>, Refusal> {
    let is_asked = head.uri.path() == CREDENTIALS && !matches!(from, Some(ForwardAuth::Path));
    if !is_asked && (pass.rules.strip_token || pass.rules.sign_in.is_some()) {
        return Err(Reason::Forbidden.because(format!(
            "[sign_in] and strip_token need a gateway that asks at {CREDENTIALS}, as the shipped files do"
        )));
    }
    let mut all = Vec::new();
    if !is_asked {
        return Ok(all);
    }
    let withheld: Vec<_> = pass.withheld(&head.headers).collect();
    for name in [COOKIE, AUTHORIZATION] {
        let mut values = match withheld.iter().find(|(hidden, _)| **hidden == name) {
            Some((_, rest)) => Vec::from_iter(rest.clone()),
            None => head.headers.get_all(&name).iter().cloned().collect(),
        };
        // HTTP/2 may carry each cookie apart, and nginx would copy only the first.
        if name == COOKIE && values.len() > 1 {
            let parts: Vec<_> = values.iter().map(HeaderValue::as_bytes).collect();
            values = Vec::from_iter(HeaderValue::from_bytes(&parts.join(&b"; "[..])));
        }
        if values.is_empty() && head.uri.query() == Some(EVEN_EMPTY) {
            values.push(HeaderValue::from_static(""));
        }
        all.extend(values.into_iter().map(|value| (name.clone(), value)));
    }
    Ok(all)
}

/// The method and path of the request that the proxy is asking about. Only the configured pair of
/// headers is read, since each proxy passes the other pair straight from the client.
fn original(from: Option<ForwardAuth>, head: &Parts) -> Result<(&str, Option<&[u8]>), Refusal> {
    let (method, uri) = match from {
        None => return Ok((head.method.as_str(), None)),
        Some(ForwardAuth::Path) => {
            let below = head
                .uri
                .path_and_query()
                .and_then(|target| target.as_str().as_bytes().get("/auth".len()..));
            return Ok((head.method.as_str(), below));
        }
        Some(ForwardAuth::XForwarded) => ("x-forwarded-method", "x-forwarded-uri"),
        Some(ForwardAuth::XOriginal) => ("x-original-method", "x-original-uri"),
    };
    let only = |name| {
        let mut values = head.headers.get_all(name).into_iter();
        let missing = || {
            Reason::Forbidden.because(format!(
                "the proxy must send one {name} header, as --forward-auth says"
            ))
        };
        values
            .next()
            .filter(|_| values.next().is_none())
            .ok_or_else(missing)
    };
    Ok((
        only(method)?.to_str().unwrap_or_default(),
        Some(only(uri)?.as_bytes()),
    ))
}

/// A reply can replace a client's header. It cannot remove another spelling of it, or keep
/// `Connection` from having ours dropped.
fn check_no_impostor(pass: &Pass, headers: &HeaderMap) -> Result<(), Refusal> {
    let is_own = |name: &[u8]| {
        pass.rules
            .own_headers()
            .any(|own| name.eq_ignore_ascii_case(own.as_ref()))
    };
    let mut hops = headers
        .get_all(CONNECTION)
        .into_iter()
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    if pass.impostors(headers).all(|name| is_own(name.as_ref()))
        && !hops.any(|name| is_own(name.trim_ascii()))
    {
        return Ok(());
    }
    Err(Reason::Forbidden
        .because("the request imitates an identity header, or names one in Connection"))
}

fn plain(status: StatusCode, line: &str) -> Response<Bytes> {
    let mut response = Response::new(Bytes::from(format!("{line}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    response
}
