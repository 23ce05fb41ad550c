//! A connection, whatever carries it.

use super::Address;
use crate::{limits, tls};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

pub struct Stream {
    io: Box<dyn Io>,
    /// Bytes that have been looked at but not yet handed to a reader.
    ahead: Vec<u8>,
    /// A handshake that is still to be made.
    pub(super) handshake: Option<Arc<tls::Server>>,
    /// Under TLS, the names in the peer's certificate, if it showed one.
    secured: Option<Vec<String>>,
}

impl From<TcpStream> for Stream {
    fn from(stream: TcpStream) -> Self {
        Self::new(stream, None)
    }
}

impl From<UnixStream> for Stream {
    fn from(stream: UnixStream) -> Self {
        Self::new(stream, None)
    }
}

impl Stream {
    fn new(io: impl Io + 'static, secured: Option<Vec<String>>) -> Self {
        Self {
            io: Box::new(io),
            ahead: Vec::new(),
            handshake: None,
            secured,
        }
    }

    /// Makes a client's handshake. `protocol` is the one to ask for by ALPN, or empty for none.
    pub async fn secure(
        self,
        client: &crate::tls::Client,
        protocol: &str,
    ) -> std::io::Result<Self> {
        Ok(Self::new(
            client.connect(self, protocol).await?,
            Some(Vec::new()),
        ))
    }

    /// Sends what passes through `wrapper`. A handshake that is due must be made first.
    pub fn wrap<T: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static>(
        self,
        wrapper: impl FnOnce(Self) -> T,
    ) -> Self {
        let secured = self.secured.clone();
        Self::new(wrapper(self), secured)
    }

    /// Makes the TLS handshake, if one is due. `None` if that fails, takes too long, or is
    /// overtaken by `stop`.
    pub async fn establish(mut self, stop: &tokio_util::sync::CancellationToken) -> Option<Self> {
        let Some(server) = self.handshake.take() else {
            return Some(self);
        };
        let accepting = Box::pin(tokio_rustls::TlsAcceptor::from(server.config()).accept(self.io));
        let accepted = stop
            .run_until_cancelled(tokio::time::timeout(limits::HEADER_TIMEOUT, accepting))
            .await?
            .ok()?;
        let stream = accepted
            .inspect_err(|error| tracing::debug!(%error, "a TLS handshake failed"))
            .ok()?;
        let names = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(<[_]>::first)
            .map(tls::names)
            .unwrap_or_default();
        Some(Self::new(stream, Some(names)))
    }

    pub fn is_tls(&self) -> bool {
        self.handshake.is_some() || self.secured.is_some()
    }

    /// The SANs of the peer's verified certificate, once [`Self::establish`] has run.
    pub fn certificate_names(&self) -> &[String] {
        self.secured.as_deref().unwrap_or_default()
    }

    pub async fn connect(address: &Address) -> io::Result<Self> {
        match address {
            Address::Tcp(address) => Self::connect_tcp(address).await,
            Address::Unix(path) => UnixStream::connect(path).await.map(Into::into),
        }
    }

    pub async fn connect_tcp(address: impl tokio::net::ToSocketAddrs) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true).map(|()| stream.into())
    }

    /// Looks at the first bytes without using them up.
    pub(super) async fn starts_with(&mut self, prefix: &[u8]) -> io::Result<bool> {
        while self.ahead.len() < prefix.len() && prefix.starts_with(&self.ahead) {
            if self.io.read_buf(&mut self.ahead).await? == 0 {
                break;
            }
        }
        Ok(self.ahead.starts_with(prefix))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buf);
        }
        let length = self.ahead.len().min(buf.remaining());
        buf.put_slice(self.ahead.drain(..length).as_slice());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
