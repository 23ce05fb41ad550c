//! Listeners for both programs: bounded connections, header timeouts, and draining.

use crate::{limits, tls};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::{Request, Response, service::Service};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::os::unix::fs::FileTypeExt;
use std::sync::Arc;
use std::{fmt, io, net::SocketAddr, path::PathBuf, str::FromStr, time::Duration};
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

mod head_timeout;
mod stream;

pub use stream::Stream;

/// How long an HTTP/1.1 connection may idle. Longer than proxies keep theirs, so that they close first.
const IDLE: Duration = Duration::from_secs(15 * 60);

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// `IP:PORT` or `unix:PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:"));
        match (path, text.replacen("localhost:", "127.0.0.1:", 1).parse()) {
            (Some(path), _) if !path.is_empty() => Ok(Self::Unix(path.into())),
            (_, Ok(address)) => Ok(Self::Tcp(address)),
            _ => {
                Err(format!("{text:?} is not an address; write it like 127.0.0.1:7400, [::1]:7400 or unix:/run/a.sock"))
            }
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A bound socket. A Unix socket's file is removed on drop.
pub struct Listener {
    socket: Socket,
    address: Address,
    tls: Option<Arc<tls::Server>>,
}

impl Listener {
    /// `flag` is the setting that the error tells the user to change.
    pub async fn bind(address: &Address, flag: &str) -> io::Result<Self> {
        Self::open(address).await.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}; choose another with --{flag}"))
        })
    }

    async fn open(address: &Address) -> io::Result<Self> {
        match address {
            Address::Tcp(address) => {
                let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
                socket.set_reuseaddr(true)?;
                socket.bind(*address)?;
                let listener = socket.listen(4096)?;
                Ok(Self { address: Address::Tcp(listener.local_addr()?), socket: Socket::Tcp(listener), tls: None })
            }
            Address::Unix(path) => {
                // A killed process leaves its socket behind. Anything else at the path is not ours to remove.
                let is_socket = std::fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
                let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
                if is_socket && UnixStream::connect(path).await.is_err_and(refused) {
                    std::fs::remove_file(path)?;
                }
                Ok(Self { socket: Socket::Unix(UnixListener::bind(path)?), address: address.clone(), tls: None })
            }
        }
    }

    /// A Unix socket stays as it is.
    pub fn with_tls(mut self, tls: Option<Arc<tls::Server>>) -> Self {
        self.tls = tls;
        self
    }

    /// Whether what it carries could be read on a network.
    pub fn is_exposed(&self) -> bool {
        self.tls.is_none()
            && matches!(self.address, Address::Tcp(address) if !address.ip().to_canonical().is_loopback())
    }

    /// The address in use, with the real port if 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    async fn accept(&self) -> io::Result<(Stream, Option<SocketAddr>)> {
        match &self.socket {
            Socket::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // Fails only if the peer has gone already, which the first read will show.
                let _ = stream.set_nodelay(true);
                let mut stream = Stream::from(stream);
                stream.handshake.clone_from(&self.tls);
                Ok((stream, Some(peer)))
            }
            Socket::Unix(listener) => Ok((listener.accept().await?.0.into(), None)),
        }
    }

    /// Runs `connection` for each peer until `stop`, then gives open connections [`limits::DRAIN`] to finish.
    pub async fn serve<F>(
        self,
        stop: CancellationToken,
        connection: impl Fn(Stream, Option<SocketAddr>, CancellationToken) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let places = Arc::new(Semaphore::new(limits::CONNECTIONS));
        let accepting = async {
            while let Ok(place) = places.clone().acquire_owned().await {
                match self.accept().await {
                    Ok((stream, peer)) => {
                        // Its own token, so that connections share no lock when they poll it.
                        let connection = connection(stream, peer, stop.child_token());
                        tokio::spawn(async move {
                            connection.await;
                            drop(place);
                        });
                    }
                    Err(error) => {
                        tracing::warn!(address = %self.address, %error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        };
        stop.run_until_cancelled(accepting).await;
        drop(self);
        let _ = tokio::time::timeout(limits::DRAIN, places.acquire_many(limits::CONNECTIONS as u32)).await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Serves one connection of HTTP/1.1 or HTTP/2, whichever the peer speaks.
pub async fn http<S, B>(stream: Stream, service: S, stop: CancellationToken)
where
    S: Service<Request<Incoming>, Response = Response<B>, Error: Into<BoxError>, Future: Send + 'static>,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let Some(mut stream) = stream.establish(&stop).await else { return };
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
    let Some(stream) = stream.establish(&stop).await else { return };
    let (stream, activity) = head_timeout::watch(stream);
    let service = hyper::service::service_fn(|request| activity.serving(service.call(request)));
    let mut builder = http1::Builder::new();
    builder.header_read_timeout(None).max_buf_size(limits::HEADER_BYTES).writev(false);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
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
    S: Service<Request<Incoming>, Response = Response<B>, Error: Into<BoxError>, Future: Send + 'static>,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let Some(stream) = stream.establish(&stop).await else { return };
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

/// A token that SIGTERM or SIGINT cancels. A second signal ends the process at once.
pub fn stop_on_signal() -> io::Result<CancellationToken> {
    let (mut term, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! { _ = term.recv() => {}, _ = interrupt.recv() => {} }
            if stop.is_cancelled() {
                std::process::exit(1);
            }
            tracing::info!("stopping");
            stop.cancel();
        }
    });
    Ok(token)
}

/// Lets the process open as many files as it is allowed to: the usual soft limit is far below our connections'.
pub fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
