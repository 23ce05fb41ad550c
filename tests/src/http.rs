//! An HTTP/1.1 client that sends headers exactly as they are given.

use crate::{Verdict, api::reason_named, in_time};
use bytes::Bytes;
use countersign_shared::listen::Address;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, UnixStream};
use tokio_util::either::Either;

/// A connection that is kept alive between requests.
pub struct Connection(SendRequest<Full<Bytes>>);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Connection {
    pub async fn open(address: &Address) -> Self {
        let stream = match address {
            Address::Tcp(address) => TcpStream::connect(address).await.map(Either::Left),
            Address::Unix(path) => UnixStream::connect(path).await.map(Either::Right),
        };
        let stream = stream.unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"));
        let (sender, connection) = handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    pub async fn send(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Reply {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header("host", "localhost");
        let request = headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
        let request = request.body(body.to_owned().into()).unwrap();
        in_time("an HTTP reply", async {
            self.0.ready().await.unwrap();
            let (head, body) = self.0.send_request(request).await.unwrap().into_parts();
            let body = String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap();
            Reply {
                status: head.status.as_u16(),
                headers: head.headers,
                body,
            }
        })
        .await
    }

    pub async fn get(&mut self, path: &str, headers: &[(&str, &str)]) -> Reply {
        self.send("GET", path, headers, "").await
    }

    /// `GET /auth` with this bearer token.
    pub async fn auth(&mut self, token: &str) -> Reply {
        self.get("/auth", &[("authorization", &format!("Bearer {token}"))])
            .await
    }
}

impl Reply {
    /// The value of a header that must be there once.
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        assert_eq!(
            self.headers.get_all(name).iter().count(),
            1,
            "{name} in {self:?}"
        );
        self.headers[name].to_str().unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        let Ok(json) = serde_json::from_str(&self.body) else {
            panic!("the body is not JSON: {self:?}")
        };
        json
    }

    /// Reads an answer of `/auth`. Only an acceptance may carry an identity.
    #[track_caller]
    pub fn verdict(&self) -> Verdict {
        assert_eq!(
            self.headers.contains_key("x-auth-subject"),
            self.status == 200,
            "{self:?}"
        );
        if self.status == 200 {
            Ok(())
        } else {
            Err(reason_named(self.json()["error"]["code"].as_str().unwrap()))
        }
    }
}
