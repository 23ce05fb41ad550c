//! An HTTP/1.1 server whose answers the test makes up.

use crate::Port;
use bytes::Bytes;
use http::{Request, Response, request::Parts};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{net::SocketAddr, sync::Arc};
use tokio::{net::TcpListener, task::JoinSet};

pub struct Mock {
    port: Port,
    requests: Arc<AtomicUsize>,
    _serving: JoinSet<()>,
}

impl Mock {
    /// Where `answer` gives `None`, the request is left waiting for ever.
    pub async fn start(
        answer: impl Fn(Parts, Bytes) -> Option<Response<String>> + Send + Sync + 'static,
    ) -> Self {
        let (port, requests, answer) = (
            Port::claim(),
            Arc::new(AtomicUsize::new(0)),
            Arc::new(answer),
        );
        let listener = TcpListener::bind(port.address()).await.unwrap();
        let counted = requests.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let answer = answer.clone();
            counted.fetch_add(1, SeqCst);
            async move {
                let (head, body) = request.into_parts();
                match answer(head, body.collect().await?.to_bytes()) {
                    Some(response) => hyper::Result::Ok(response.map(Full::<Bytes>::from)),
                    None => std::future::pending().await,
                }
            }
        });
        let mut serving = JoinSet::new();
        serving.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(
                    http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()),
                );
            }
        });
        Self {
            port,
            requests,
            _serving: serving,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// How many requests have reached it.
    pub fn requests(&self) -> usize {
        self.requests.load(SeqCst)
    }
}
