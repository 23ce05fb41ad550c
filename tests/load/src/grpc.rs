//! Unary gRPC calls straight on hyper. A tonic channel adds a queue and a task to each, and the
//! load has one core.

use anyhow::{Context, bail};
use bytes::{BufMut, Bytes};
use http::header::{AUTHORIZATION, CONTENT_TYPE, TE};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Uri};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use tokio::net::TcpStream;

/// Before each message come a compression flag and its length.
const PREFIX: usize = 5;

#[derive(Clone)]
pub struct Server {
    pub url: Uri,
    pub authorization: Option<HeaderValue>,
}

impl Server {
    pub async fn connect(&self) -> anyhow::Result<Connection> {
        let address = self
            .url
            .authority()
            .context("the URL names no host")?
            .as_str();
        let stream = TcpStream::connect(address)
            .await
            .with_context(|| format!("cannot reach {address}"))?;
        stream.set_nodelay(true)?;
        let (sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Connection {
            server: self.clone(),
            sender,
        })
    }
}

/// Clones share the socket.
#[derive(Clone)]
pub struct Connection {
    server: Server,
    sender: http2::SendRequest<Full<Bytes>>,
}

impl Connection {
    /// Any status but OK is an error.
    pub async fn call<R: Message + Default>(
        &mut self,
        path: &'static str,
        message: &impl Message,
    ) -> anyhow::Result<R> {
        let request = self.request(path, message)?;
        let (head, body) = self.sender.send_request(request).await?.into_parts();
        let body = body.collect().await?;
        // A failure may come with no trailers.
        check_status(body.trailers().unwrap_or(&head.headers))
            .with_context(|| format!("{path} failed"))?;
        Ok(R::decode(
            body.to_bytes()
                .get(PREFIX..)
                .context("a reply had no message")?,
        )?)
    }

    fn request(
        &self,
        path: &'static str,
        message: &impl Message,
    ) -> anyhow::Result<Request<Full<Bytes>>> {
        let length = message.encoded_len();
        let mut frame = Vec::with_capacity(PREFIX + length);
        frame.put_u8(0);
        frame.put_u32(length.try_into()?);
        message.encode(&mut frame)?;

        let mut uri = self.server.url.clone().into_parts();
        uri.path_and_query = Some(PathAndQuery::from_static(path));
        let mut request = Request::builder()
            .method(Method::POST)
            .uri(uri)
            .header(CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
            .header(TE, HeaderValue::from_static("trailers"));
        if let Some(authorization) = &self.server.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        Ok(request.body(frame.into())?)
    }
}

fn check_status(headers: &HeaderMap) -> anyhow::Result<()> {
    if headers
        .get("grpc-status")
        .is_some_and(|status| status == "0")
    {
        return Ok(());
    }
    let status = tonic::Status::from_header_map(headers).context("a reply had no status")?;
    bail!("{:?}: {}", status.code(), status.message())
}
