//! HTTP on one connection, until its peer leaves or the program stops.

use super::{Stream, head_timeout};
use crate::limits;
use futures_util::{StreamExt, stream::FuturesUnordered};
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
    let overdue = activity.overdue(limits::HEADER_TIMEOUT, IDLE);
    tokio::select! {
        biased;
        _ = &mut connection => return,
        ending = ending(overdue, &stop) => match ending {
            Ending::Abrupt => return,
            Ending::Graceful => connection.as_mut().graceful_shutdown(),
        }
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
        // A gateway's users may all hang up during a stall. The default would then close its
        // connection.
        .max_pending_accept_reset_streams(limits::STREAMS as usize)
        .max_header_list_size(limits::HEADER_BYTES as u32)
        .keep_alive_interval(Duration::from_secs(30))
        .keep_alive_timeout(Duration::from_secs(20));
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    // Keep-alive pings find a dead peer, but they start only after the handshake.
    let overdue = activity.no_preface(limits::HEADER_TIMEOUT);
    tokio::select! {
        biased;
        _ = &mut connection => return,
        ending = ending(overdue, &stop) => match ending {
            Ending::Abrupt => return,
            Ending::Graceful => connection.as_mut().graceful_shutdown(),
        }
    }
    let _ = connection.await;
}

enum Ending {
    Abrupt,
    Graceful,
}

/// Waits for a reason to close a connection.
async fn ending(overdue: impl Future<Output = ()>, stop: &CancellationToken) -> Ending {
    let waiting = async {
        tokio::select! {
            biased;
            () = overdue => Ending::Abrupt,
            () = stop.cancelled() => Ending::Graceful,
        }
    };
    // A set polls only what has been woken, which spares each request a timer and a lock.
    let first = FuturesUnordered::from_iter([waiting]).next().await;
    first.unwrap_or(Ending::Abrupt)
}
