//! What holds for every request to the HTTP port: who it is from, how much it may take, and what
//! browsers may do.

use super::{failure::Failure, oauth_error::OAuthError, sender::Sender};
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::{self, HeaderMap, HeaderValue};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use countersign_core::config::Config;
use countersign_shared::{browser, limits, reason::Reason};
use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use tokio::{sync::Semaphore, time::timeout};

const BODY_BYTES: usize = 64 * 1024;
const IN_FLIGHT: usize = 4096;

/// The other end of a connection. It has no address on a Unix socket.
#[derive(Clone, Copy, Default)]
pub struct Peer {
    pub address: Option<SocketAddr>,
    pub is_tls: bool,
}

pub struct Edge {
    proxies: Vec<IpNet>,
    origins: Vec<String>,
    /// For refreshes and logouts, and for the rest: a flood of logins keeps nobody from either.
    places: [Semaphore; 2],
}

impl Edge {
    pub fn new(config: &Config, origins: &[String]) -> Self {
        Self {
            proxies: config.trusted_proxies.clone(),
            origins: origins.into(),
            places: [IN_FLIGHT; 2].map(Semaphore::new),
        }
    }

    fn trusts(&self, address: Option<IpAddr>) -> bool {
        address.is_none_or(|address| self.proxies.iter().any(|range| range.contains(&address)))
    }

    /// Goes back along `X-Forwarded-For` for as long as each address was written by a trusted
    /// proxy.
    fn sender(&self, mut address: Option<IpAddr>, headers: &HeaderMap) -> Sender {
        let hops = headers
            .get_all("x-forwarded-for")
            .iter()
            .flat_map(|value| value.to_str().unwrap_or_default().split(','));
        for hop in hops.rev().map(str::trim) {
            match hop
                .parse()
                .or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()))
            {
                Ok(earlier) if self.trusts(address) => {
                    address = Some(IpAddr::to_canonical(&earlier))
                }
                _ => break,
            }
        }
        Sender(address)
    }

    /// Reads the body, and lets the request through to its route.
    async fn admit(&self, request: Request, next: Next) -> Result<Response, Failure> {
        // Probes and the JWKS take no place, so that a flood of logins cannot keep them out.
        if request.method() == Method::GET && !request.uri().path().starts_with("/api/") {
            return Ok(next.run(request).await);
        }
        if browser::is_foreign_write(request.method().as_str(), request.headers(), &self.origins) {
            return Err(Reason::Forbidden
                .because("this origin is not in `accounts.allowed_origins`")
                .into());
        }
        let (head, body) = request.into_parts();
        let body = to_bytes(body, BODY_BYTES).await.map_err(|_| {
            Reason::InvalidArgument.because("the body is cut short, or over 64 KiB")
        })?;
        // Only now, so that a peer that never finishes its body holds no place.
        let lane = usize::from(matches!(
            head.uri.path(),
            "/api/auth/refresh" | "/api/auth/logout" | "/oauth/revoke"
        ));
        let _place = self.places[lane]
            .try_acquire()
            .map_err(|_| Failure(countersign_core::store::Error::Overloaded.into()))?;
        Ok(next.run(Request::from_parts(head, Body::from(body))).await)
    }
}

pub async fn guard(State(edge): State<Arc<Edge>>, mut request: Request, next: Next) -> Response {
    let peer = request
        .extensions()
        .get::<Peer>()
        .copied()
        .unwrap_or_default();
    let address = peer.address.map(|address| address.ip().to_canonical());
    let headers = request.headers();
    let is_tls = peer.is_tls
        || (edge.trusts(address)
            && headers
                .get("x-forwarded-proto")
                .is_some_and(|proto| proto == "https"));
    let origin = headers
        .get(header::ORIGIN)
        .filter(|origin| {
            edge.origins
                .iter()
                .any(|known| origin.as_bytes().eq_ignore_ascii_case(known.as_bytes()))
        })
        .cloned();
    let is_preflight = origin.is_some() && request.method() == Method::OPTIONS;
    let sender = edge.sender(address, headers);
    request.extensions_mut().insert(sender);

    let mut response = if is_preflight {
        let allowed = [
            (
                header::ACCESS_CONTROL_ALLOW_METHODS,
                "GET, POST, PUT, DELETE",
            ),
            (
                header::ACCESS_CONTROL_ALLOW_HEADERS,
                "authorization, content-type",
            ),
            (header::ACCESS_CONTROL_MAX_AGE, "600"),
        ];
        (StatusCode::NO_CONTENT, allowed).into_response()
    } else {
        let late = |_| {
            Err(Reason::Unavailable
                .because("the request took too long")
                .into())
        };
        let is_oauth = request.uri().path().starts_with("/oauth/");
        match timeout(
            limits::CALL_TIMEOUT,
            countersign_core::audit::caller::scope(sender.0, edge.admit(request, next)),
        )
        .await
        .unwrap_or_else(late)
        {
            Err(Failure(refusal)) if is_oauth => OAuthError::from(refusal).into_response(),
            outcome => outcome.into_response(),
        }
    };
    let headers = response.headers_mut();
    let text = HeaderValue::from_static;
    headers
        .entry(header::CACHE_CONTROL)
        .or_insert(text("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, text("nosniff"));
    if is_tls {
        headers.insert(header::STRICT_TRANSPORT_SECURITY, text("max-age=31536000"));
    }
    // The JWKS is open to all, and cached.
    if let Some(origin) =
        origin.filter(|_| !headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN))
    {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, text("true"));
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, text("retry-after"));
        headers.insert(header::VARY, text("origin"));
    }
    response
}
