//! `/auth`, `/healthz` and `/readyz`.

use super::denial;
use crate::Verifier;
use bytes::Bytes;
use countersign_shared::listen::{self, Stream};
use countersign_shared::{bearer, reason::Refusal, text};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body_util::Full;
use hyper::{body::Incoming, service::service_fn};
use std::convert::Infallible;
use tokio_util::sync::CancellationToken;

pub async fn connection(verifier: Verifier, stream: Stream, stop: CancellationToken) {
    let verifier = &verifier;
    let service =
        service_fn(|request| async move { Ok::<_, Infallible>(route(verifier, request).await.map(Full::new)) });
    listen::http1(stream, service, stop).await;
}

async fn route(verifier: &Verifier, request: Request<Incoming>) -> Response<Bytes> {
    let (head, _) = request.into_parts();
    match head.uri.path() {
        path if path == "/auth" || path.starts_with("/auth/") => {
            auth(verifier, head.headers).await.unwrap_or_else(|refusal| denial::reply(&refusal))
        }
        "/healthz" => plain(StatusCode::OK, "ok"),
        "/readyz" => match verifier.readiness() {
            Ok(()) => plain(StatusCode::OK, "ready"),
            Err(missing) => plain(StatusCode::SERVICE_UNAVAILABLE, &text::printable(&missing)),
        },
        _ => plain(StatusCode::NOT_FOUND, "not found; this port serves /auth, /healthz and /readyz"),
    }
}

async fn auth(verifier: &Verifier, mut headers: HeaderMap) -> Result<Response<Bytes>, Refusal> {
    let identity = match bearer::from_headers(&headers) {
        Ok(Some(token)) => verifier.decide(token, &[]).await?,
        other => return Err(verifier.check_current().and(other).err().unwrap_or_else(denial::no_token)),
    };
    // The request's map becomes the reply's, which saves allocating one.
    headers.clear();
    for (name, value) in identity.headers() {
        headers.insert(name, value.clone());
    }
    let mut response = Response::new(Bytes::new());
    *response.headers_mut() = headers;
    Ok(response)
}

fn plain(status: StatusCode, line: &str) -> Response<Bytes> {
    let mut response = Response::new(Bytes::from(format!("{line}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}
