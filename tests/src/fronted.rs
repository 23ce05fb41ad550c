//! A sidecar as a reverse proxy, with a service behind it and clients in front.

use crate::backend::{Backend, Body, full};
use crate::{Port, Sidecar, SidecarBuilder, eventually, http::Connection, http::Reply, in_time};
use countersign_shared::listen::Address;
use http::{Request, Response, Version, request::Builder};
use http_body_util::BodyExt;
use hyper::client::conn::{http1, http2};
use hyper::{body::Incoming, upgrade::Upgraded};
use hyper_util::rt::{TokioExecutor, TokioIo};
use std::net::SocketAddr;
use tempfile::NamedTempFile;
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

pub type Socket = WebSocketStream<TokioIo<Upgraded>>;

pub(crate) async fn socket(upgraded: Upgraded, role: Role) -> Socket {
    // The default buffer would be most of the memory of a test that opens thousands.
    let config = WebSocketConfig::default().read_buffer_size(1024);
    Socket::from_raw_socket(TokioIo::new(upgraded), role, Some(config)).await
}

pub struct Fronted {
    pub sidecar: Sidecar,
    pub backend: Backend,
    config: NamedTempFile,
    port: Port,
}

impl Fronted {
    /// `config` is the text of the sidecar's file.
    pub async fn start(sidecar: SidecarBuilder, config: &str) -> Self {
        let backend = Backend::start().await;
        Self::before(&backend.url(), backend, sidecar, config).await
    }

    /// Forwards to `upstream`, which need not be the backend.
    pub async fn before(
        upstream: &str,
        backend: Backend,
        sidecar: SidecarBuilder,
        text: &str,
    ) -> Self {
        let (config, port) = (NamedTempFile::new().unwrap(), Port::claim());
        std::fs::write(&config, text).unwrap();
        let sidecar = sidecar
            .flag("--upstream", upstream)
            .flag("--proxy-listen", port.address().to_string());
        let sidecar = sidecar.flag("--config", config.path()).spawn().await;
        // Not /readyz, which would connect to the service.
        eventually("/startupz", async || {
            sidecar.get("/startupz").await.status == 200
        })
        .await;
        Self {
            sidecar,
            backend,
            config,
            port,
        }
    }

    /// Replaces the configuration file.
    pub fn configure(&self, text: &str) {
        std::fs::write(&self.config, text).unwrap();
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub async fn connect(&self) -> Connection {
        Connection::open(&Address::Tcp(self.address())).await
    }

    /// A request for the host `service.test`, with a bearer token unless it is empty.
    pub fn request(version: Version, method: &str, path: &str, token: &str) -> Builder {
        let request = Request::builder().version(version).method(method);
        let request = match version {
            Version::HTTP_2 => request.uri(format!("http://service.test{path}")),
            _ => request.uri(path).header("host", "service.test"),
        };
        if token.is_empty() {
            request
        } else {
            request.header("authorization", format!("Bearer {token}"))
        }
    }

    /// Sends it on a new connection to the proxy, and returns at the response's head.
    pub async fn send(&self, request: Builder, body: Body) -> Response<Incoming> {
        let request = request.body(body).unwrap();
        in_time("the head of a response", async {
            let stream = TcpStream::connect(self.address()).await.unwrap();
            stream.set_nodelay(true).unwrap();
            if request.version() == Version::HTTP_2 {
                let (mut sender, driver) =
                    http2::handshake(TokioExecutor::new(), TokioIo::new(stream))
                        .await
                        .unwrap();
                tokio::spawn(driver);
                return sender.send_request(request).await.unwrap();
            }
            let (mut sender, driver) = http1::handshake(TokioIo::new(stream)).await.unwrap();
            tokio::spawn(driver.with_upgrades());
            sender.send_request(request).await.unwrap()
        })
        .await
    }

    /// Like [`Self::send`], and reads the whole reply.
    pub async fn fetch(&self, request: Builder, body: Body) -> Reply {
        let (head, body) = self.send(request, body).await.into_parts();
        let body = in_time("a reply's body", body.collect())
            .await
            .unwrap()
            .to_bytes();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: String::from_utf8(body.into()).unwrap(),
        }
    }

    pub async fn get(&self, path: &str, token: &str) -> Reply {
        self.fetch(
            Self::request(Version::HTTP_11, "GET", path, token),
            full(""),
        )
        .await
    }

    /// The request that opens a WebSocket, with the key of the example in RFC 6455.
    pub fn handshake(path: &str, token: &str) -> Builder {
        Self::request(Version::HTTP_11, "GET", path, token)
            .header("connection", "keep-alive, Upgrade")
            .header("upgrade", "websocket")
            .header("sec-websocket-version", "13")
            .header("sec-websocket-key", "dGhlIHNhbXBsZSBub25jZQ==")
    }

    /// The client's end, and the service's. The path must be one that the backend holds.
    pub async fn websocket(&self, path: &str, token: &str) -> (Socket, Socket) {
        let client = async {
            let response = self.send(Self::handshake(path, token), full("")).await;
            assert_eq!(response.status(), 101);
            assert_eq!(response.headers()["upgrade"], "websocket");
            assert_eq!(response.headers()["connection"], "upgrade");
            assert_eq!(
                response.headers()["sec-websocket-accept"],
                "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="
            );
            socket(hyper::upgrade::on(response).await.unwrap(), Role::Client).await
        };
        tokio::join!(client, async {
            self.backend.next_call().await.accept_websocket().await
        })
    }
}
