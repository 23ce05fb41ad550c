//! HTTP on one connection, until its peer leaves or the program stops.

use super::{Stream, head_timeout};
use crate::limits;
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::{Request, Response, service::Service};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// How long an HTTP/1.1 connection may idle. Longer than proxies keep theirs, so that they close
/// first.
const IDLE: Duration = Duration::from_secs(15 * 60);

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Serves one connection of HTTP/1.1 or HTTP/2, whichever the peer speaks.
pub async fn http<S, B>(stream: Stream, service: S, stop: CancellationToken)
where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error: Into<BoxError>,
            Future: Send + 'static,
        >,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let Some(mut stream) = stream.establish(&stop).await else {
        return;
    };
    let sniffing = tokio::time::timeout(limits::HEADER_TIMEOUT, stream.starts_with(b"PRI *"));
    match stop.run_until_cancelled(sniffing).await {
        Some(Ok(Ok(true))) => Box::pin(http2(stream, service, stop)).await,
        Some(Ok(Ok(false))) => Box::pin(http1(stream, service, stop)).await,
        _ => {}
    }
}

/// Serves one HTTP/1.1 connection.
pub async fn http1<S, B>(stream: Stream, service: S, stop: CancellationToken)
where
    S: Service<Request<Incoming>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>> + Unpin + 'static,
{
    let Some(stream) = stream.establish(&stop).await else {
        return;
    };
    let (stream, activity) = head_timeout::watch(stream);
    let service = hyper::service::service_fn(|request| activity.serving(service.call(request)));
    let mut builder = http1::Builder::new();
    builder
        .header_read_timeout(None)
        .max_buf_size(limits::HEADER_BYTES)
        .writev(false);
    let mut connection = std::pin::pin!(
        builder
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades()
    );
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = activity.overdue(limits::HEADER_TIMEOUT, IDLE) => return,
        () = stop.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

/// Serves one HTTP/2 connection.
pub async fn http2<S, B>(stream: Stream, service: S, stop: CancellationToken)
where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error: Into<BoxError>,
            Future: Send + 'static,
        >,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let Some(stream) = stream.establish(&stop).await else {
        return;
    };
    let (stream, activity) = head_timeout::watch(stream);
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .max_concurrent_streams(limits::STREAMS)
        .max_header_list_size(limits::HEADER_BYTES as u32)
        .keep_alive_interval(Duration::from_secs(30))
        .keep_alive_timeout(Duration::from_secs(20));
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        biased;
        _ = &mut connection => return,
        // Keep-alive pings find a dead peer, but they start only after the handshake.
        () = activity.no_preface(limits::HEADER_TIMEOUT) => return,
        () = stop.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
