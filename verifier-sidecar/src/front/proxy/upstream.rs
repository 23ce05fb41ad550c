//! The service, and the pooled connections to it.
//!
//! hyper-util's pool goes by each request's authority. Here that is the client's choice, and must
//! reach the service.

use super::flags::{Protocol, ProxyFlags};
use super::sent::{Sent, Withheld};
use super::target::Dialer;
use countersign_shared::{limits, listen::Stream, logging};
use http::header::{EXPECT, HOST, TRANSFER_ENCODING};
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::sync::{Arc, Mutex, PoisonError};
use std::{pin::pin, time::Duration};
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Within the second that Kubernetes gives a probe.
const PROBE_TIMEOUT: Duration = Duration::from_millis(800);
/// Idle HTTP/1.1 connections.
const MOST_IDLE: usize = 1024;
/// Streams on one HTTP/2 connection: the least that servers commonly allow.
const STREAMS: usize = 100;
const MOST_HEADERS: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub enum Error {
    Failed,
    Late,
}

type Idle = Mutex<Vec<http1::SendRequest<Sent>>>;

pub struct Upstream {
    dialer: Dialer,
    protocol: Protocol,
    timeout: Duration,
    idle: Arc<Idle>,
    /// Each is shared by the streams that are open on it.
    multiplexed: tokio::sync::Mutex<Vec<Arc<http2::SendRequest<Sent>>>>,
    complaints: logging::Throttle,
}

/// A connection, for as long as a response is read from it.
pub enum PooledConnection {
    Whole(Option<(http1::SendRequest<Sent>, Arc<Idle>)>),
    Shared {
        _connection: Arc<http2::SendRequest<Sent>>,
    },
    /// It can serve no other request.
    Spent {
        _body: Withheld,
    },
}

impl PooledConnection {
    /// Says that the response has been read to its end, so that the connection can serve another.
    pub fn finish(&mut self) {
        let Self::Whole(connection) = self else {
            return;
        };
        let Some((mut sender, idle)) = connection.take() else {
            return;
        };
        let keep = move |sender| {
            let mut idle = idle.lock().unwrap_or_else(PoisonError::into_inner);
            if idle.len() < MOST_IDLE {
                idle.push(sender);
            }
        };
        if sender.is_ready() {
            return keep(sender);
        }
        tokio::spawn(async move { sender.ready().await.map(|()| keep(sender)) });
    }
}

impl Upstream {
    pub fn new(dialer: Dialer, flags: &ProxyFlags) -> Self {
        let protocol = flags.upstream_protocol;
        let timeout = flags.upstream_timeout;
        let complaints = Default::default();
        Self {
            dialer,
            protocol,
            timeout,
            idle: Arc::default(),
            multiplexed: Default::default(),
            complaints,
        }
    }

    pub async fn send(
        &self,
        mut request: Request<Sent>,
        is_grpc: bool,
        is_websocket: bool,
    ) -> Result<(Response<Incoming>, PooledConnection), Error> {
        request
            .headers_mut()
            .entry(HOST)
            .or_insert(HeaderValue::from_static("localhost"));
        // gRPC-Web is carried by either version.
        let needs_http2 = is_grpc && !super::denial::is_grpc_web(request.headers());
        let upload = request.body().upload.clone();
        let mut sending = pin!(async {
            match self.protocol {
                Protocol::Auto if needs_http2 => Box::pin(self.send_http2(request)).await,
                Protocol::Http2 if !is_websocket => Box::pin(self.send_http2(request)).await,
                _ => self.send_http1(request).await,
            }
        });
        let mut patience = self.timeout;
        loop {
            match timeout(patience, &mut sending).await {
                Ok(outcome) => return outcome,
                // A gRPC call has its caller's deadline, and a stream of it may rightly be silent.
                Err(_) if is_grpc => {}
                Err(_) => {
                    let moved = upload.as_ref().and_then(|upload| upload.moved());
                    patience = moved.map_or(Duration::ZERO, |moved| {
                        self.timeout.saturating_sub(moved.elapsed())
                    });
                    if patience.is_zero() {
                        return Err(
                            self.complain("no answer within --upstream-timeout", Error::Late)
                        );
                    }
                }
            }
        }
    }

    async fn send_http1(
        &self,
        mut request: Request<Sent>,
    ) -> Result<(Response<Incoming>, PooledConnection), Error> {
        let held = request
            .body()
            .upload
            .clone()
            .filter(|_| request.body().is_held());
        loop {
            let idle = self
                .idle
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .pop();
            let is_reused = idle.is_some();
            let mut sender = match idle {
                Some(sender) => sender,
                None => Box::pin(self.connect_http1()).await?,
            };
            // The service may close an idle connection just as it is used. A request that is safe
            // to repeat then is.
            let may_repeat =
                is_reused && request.method().is_safe() && request.body().is_end_stream();
            let copy = may_repeat.then(|| {
                (
                    request.method().clone(),
                    request.uri().clone(),
                    request.headers().clone(),
                    request.extensions().clone(),
                )
            });
            let mut failure = match sender.try_send_request(request).await {
                Ok(response) => {
                    let connection = match held.and_then(|upload| upload.withhold()) {
                        Some(body) => PooledConnection::Spent { _body: body },
                        None => PooledConnection::Whole(Some((sender, self.idle.clone()))),
                    };
                    return Ok((response, connection));
                }
                Err(failure) => failure,
            };
            request = match (failure.take_message(), copy) {
                (Some(unsent), _) if is_reused => unsent,
                (_, Some((method, uri, headers, extensions))) if !failure.error().is_parse() => {
                    // Were the request itself the cause, it would otherwise be tried on every one
                    // of them.
                    self.idle
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .clear();
                    let mut again = Request::new(Sent::default());
                    *again.method_mut() = method;
                    *again.uri_mut() = uri;
                    *again.headers_mut() = headers;
                    *again.extensions_mut() = extensions;
                    again
                }
                _ => return Err(self.failed(failure.error())),
            };
        }
    }

    async fn connect_http1(&self) -> Result<http1::SendRequest<Sent>, Error> {
        let mut builder = http1::Builder::new();
        builder
            .max_buf_size(2 * limits::HEADER_BYTES)
            .max_headers(MOST_HEADERS)
            .writev(false);
        let (sender, connection) = builder
            .handshake(self.connect("http/1.1").await?)
            .await
            .map_err(|error| self.failed(&error))?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }

    async fn send_http2(
        &self,
        mut request: Request<Sent>,
    ) -> Result<(Response<Incoming>, PooledConnection), Error> {
        request.headers_mut().remove(TRANSFER_ENCODING);
        // hyper shows no interim response of HTTP/2, where an early answer does no harm.
        request.headers_mut().remove(EXPECT);
        if let Some(upload) = &request.body().upload {
            upload.release();
        }
        let host = request
            .headers_mut()
            .remove(HOST)
            .and_then(|host| host.as_bytes().try_into().ok());
        let mut parts = request.uri().clone().into_parts();
        parts.scheme = Some(if self.dialer.is_tls() {
            Scheme::HTTPS
        } else {
            Scheme::HTTP
        });
        parts.authority = host.or(Some(Authority::from_static("localhost")));
        *request.uri_mut() = Uri::from_parts(parts).map_err(|error| self.failed(&error))?;
        *request.version_mut() = Version::HTTP_2;
        let mut is_first = true;
        loop {
            let connection = timeout(CONNECT_TIMEOUT * 2, self.multiplexed())
                .await
                .map_err(|_| Error::Late)??;
            match http2::SendRequest::clone(&connection)
                .try_send_request(request)
                .await
            {
                Ok(response) => {
                    return Ok((
                        response,
                        PooledConnection::Shared {
                            _connection: connection,
                        },
                    ));
                }
                Err(mut failure) => match failure
                    .take_message()
                    .filter(|_| std::mem::take(&mut is_first))
                {
                    Some(unsent) => request = unsent,
                    None => return Err(self.failed(failure.error())),
                },
            }
        }
    }

    /// A connection that has room for another stream.
    async fn multiplexed(&self) -> Result<Arc<http2::SendRequest<Sent>>, Error> {
        let mut all = self.multiplexed.lock().await;
        all.retain(|connection| !connection.is_closed());
        if let Some(connection) = all
            .iter()
            .find(|connection| Arc::strong_count(connection) <= STREAMS)
        {
            return Ok(connection.clone());
        }
        let mut builder = http2::Builder::new(TokioExecutor::new());
        // The connection's window is that of all its streams, so one whose reader is slow holds up
        // no other.
        builder
            .timer(TokioTimer::new())
            .max_header_list_size(2 * limits::HEADER_BYTES as u32)
            .initial_stream_window_size(1 << 18)
            .initial_connection_window_size((STREAMS as u32) << 18);
        let (sender, connection) = builder
            .handshake(self.connect("h2").await?)
            .await
            .map_err(|error| self.failed(&error))?;
        tokio::spawn(connection);
        let connection = Arc::new(sender);
        all.push(connection.clone());
        Ok(connection)
    }

    /// Connects and hangs up.
    pub async fn probe(&self) -> Result<(), String> {
        match timeout(PROBE_TIMEOUT, self.dialer.dial("")).await {
            Ok(outcome) => outcome.map(drop).map_err(|error| logging::chain(&error)),
            Err(_) => Err("no connection in time".into()),
        }
    }

    async fn connect(&self, protocol: &str) -> Result<TokioIo<Stream>, Error> {
        let connected = timeout(CONNECT_TIMEOUT, self.dialer.dial(protocol))
            .await
            .map_err(|_| self.complain("no connection in 5 s", Error::Late))?;
        connected
            .map(TokioIo::new)
            .map_err(|error| self.failed(&error))
    }

    fn failed(&self, error: &dyn std::error::Error) -> Error {
        self.complain(&logging::chain(error), Error::Failed)
    }

    /// Logs the cause, at most once a second.
    pub fn complain(&self, cause: &str, error: Error) -> Error {
        if self.complaints.allows() {
            tracing::warn!(?cause, "a request to the service failed");
        }
        error
    }
}
