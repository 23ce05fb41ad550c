//! Where the service is, and a new connection to it.

use countersign_shared::listen::{Address, Stream};
use countersign_shared::tls;
use http::Uri;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{io, path::Path, path::PathBuf, str::FromStr};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Where the service listens.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    /// `HOST:PORT`, and with TLS the name that its certificate must have.
    Tcp(String, Option<String>),
    Unix(PathBuf),
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "must be like http://127.0.0.1:8080, https://HOST or unix:/run/service.sock, with no path";
        if let Ok(Address::Unix(path)) = text.parse() {
            return Ok(Self::Unix(path));
        }
        let url: Uri = text.parse().map_err(|_| FORM)?;
        let is_bare = matches!(url.path(), "" | "/") && !text.contains(['@', '?']);
        let host = url.host().filter(|_| is_bare).ok_or(FORM)?;
        let (usual_port, name) = match url.scheme_str() {
            None | Some("http") => (80, None),
            Some("https") => (443, Some(host.trim_matches(['[', ']']).into())),
            Some(_) => return Err(FORM),
        };
        let has_port = url
            .authority()
            .is_some_and(|authority| authority.as_str() != host);
        let port = if has_port {
            url.port_u16().ok_or(FORM)?
        } else {
            usual_port
        };
        Ok(Self::Tcp(format!("{host}:{port}"), name))
    }
}

pub struct Dialer {
    target: Target,
    tls: Option<tls::Client>,
}

impl Dialer {
    pub fn new(target: Target, ca_file: Option<&Path>) -> Result<Self, String> {
        let tls = match &target {
            Target::Tcp(_, Some(name)) => Some(tls::Client::new(name, ca_file)?),
            _ if ca_file.is_some() => {
                return Err("--upstream-ca-file needs an https:// --upstream".into());
            }
            _ => None,
        };
        Ok(Self { target, tls })
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// `protocol` is its name in ALPN, or empty for any.
    pub async fn dial(&self, protocol: &str) -> io::Result<Stream> {
        let stream = match &self.target {
            Target::Tcp(address, _) => Stream::connect_tcp(address.as_str()).await?,
            Target::Unix(path) => Stream::connect(&Address::Unix(path.clone())).await?,
        };
        let stream = stream.wrap(|stream| Patient {
            stream,
            failure: None,
        });
        match &self.tls {
            Some(tls) => stream.secure(tls, protocol).await,
            None => Ok(stream),
        }
    }
}

/// Goes on reading after a write has failed: a service may answer, and hang up, before it has the
/// whole request.
struct Patient {
    stream: Stream,
    failure: Option<io::ErrorKind>,
}

impl AsyncRead for Patient {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        // The kernel reports a reset once, so after the write's error a broken answer would seem to
        // have ended.
        Poll::Ready(match self.failure {
            Some(reset @ io::ErrorKind::ConnectionReset) if buf.filled().len() == before => {
                Err(reset.into())
            }
            _ => Ok(()),
        })
    }
}

impl AsyncWrite for Patient {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.failure.is_none() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, buf)) {
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
                    ) =>
                {
                    self.failure = Some(error.kind());
                }
                outcome => return Poll::Ready(outcome),
            }
        }
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
