//! A service for the reverse proxy to stand in front of, and bodies that a test feeds by hand.

use crate::{Port, Socket, in_time, until};
use bytes::Bytes;
use countersign_shared::listen::{Address, Listener};
use futures_util::StreamExt;
use http::{HeaderMap, Request, Response, request::Parts};
use http_body_util::{BodyExt, Full, StreamBody, combinators::BoxBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use serde_json::{Value, json};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_tungstenite::tungstenite::{handshake::derive_accept_key, protocol::Role};
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub type Body = BoxBody<Bytes, Infallible>;

pub fn full(text: &str) -> Body {
    Full::from(text.to_owned()).boxed()
}

/// Feeds a body of unknown length, which ends when this is dropped.
pub struct Pipe(mpsc::Sender<Frame<Bytes>>);

pub fn pipe() -> (Pipe, Body) {
    let (sender, frames) = mpsc::channel(4);
    (
        Pipe(sender),
        BodyExt::boxed(StreamBody::new(ReceiverStream::new(frames).map(Ok))),
    )
}

impl Pipe {
    /// Does nothing once the reader has gone.
    pub async fn send(&self, data: impl Into<Bytes>) {
        let _ = in_time("room in a body", self.0.send(Frame::data(data.into()))).await;
    }

    pub async fn end_with(self, name: &'static str, value: &str) {
        let mut trailers = HeaderMap::new();
        trailers.insert(name, value.parse().unwrap());
        self.0.send(Frame::trailers(trailers)).await.unwrap();
    }

    /// Waits until the reader has gone.
    pub async fn closed(&self) {
        in_time("a body to be let go", self.0.closed()).await;
    }
}

/// What comes next in a body.
#[derive(Debug, PartialEq)]
pub enum Piece {
    Data(Bytes),
    Trailers(HeaderMap),
    End,
    Broken,
}

pub async fn next_piece(body: &mut Incoming) -> Piece {
    loop {
        match in_time("a piece of a body", body.frame())
            .await
            .map(|frame| frame.map(Frame::into_data))
        {
            Some(Ok(Ok(data))) if data.is_empty() => {}
            Some(Ok(Ok(data))) => return Piece::Data(data),
            Some(Ok(Err(frame))) => return Piece::Trailers(frame.into_trailers().unwrap()),
            Some(Err(_)) => return Piece::Broken,
            None => return Piece::End,
        }
    }
}

/// A request as the service saw it. A repeated header's values are joined by ` | `.
pub fn describe(head: &Parts) -> Value {
    let values = |name| {
        head.headers
            .get_all(name)
            .iter()
            .map(|value| value.to_str().unwrap())
            .collect::<Vec<_>>()
    };
    let headers: Value = head
        .headers
        .keys()
        .map(|name| (name.as_str(), values(name).join(" | ")))
        .collect();
    let version = format!("{:?}", head.version);
    json!({"method": head.method.as_str(), "target": head.uri.to_string(), "version": version, "headers": headers})
}

/// Speaks HTTP/1.1 and HTTP/2. It hands the test each request whose path ends in `/held`, and
/// answers any other with its [description](describe) and `body`.
pub struct Backend {
    address: Address,
    state: Arc<State>,
    held: Mutex<mpsc::UnboundedReceiver<Call>>,
    serving: Option<(AbortOnDropHandle<()>, CancellationToken)>,
    _port: Option<Port>,
}

struct State {
    accepted: AtomicUsize,
    connections: TaskTracker,
    hold: mpsc::UnboundedSender<Call>,
}

/// A request that waits for the test. Dropping it hangs up.
pub struct Call {
    pub request: Request<Incoming>,
    reply: oneshot::Sender<Response<Body>>,
}

impl Backend {
    pub async fn start() -> Self {
        let port = Port::claim();
        let backend = Self::at(Address::Tcp(port.address())).await;
        Self {
            _port: Some(port),
            ..backend
        }
    }

    pub async fn at(address: Address) -> Self {
        let (hold, held) = mpsc::unbounded_channel();
        let state = Arc::new(State {
            accepted: AtomicUsize::new(0),
            connections: TaskTracker::new(),
            hold,
        });
        // After a stop, a child that another test is starting may hold a copy of the last listener
        // for a moment.
        let listener = until("the address to be free", async || {
            Listener::bind(&address, "").await.ok()
        })
        .await;
        let (shared, hang_up) = (state.clone(), CancellationToken::new());
        let cut = hang_up.clone();
        let accepting = listener.serve(CancellationToken::new(), move |stream, _, _| {
            shared.accepted.fetch_add(1, SeqCst);
            let (state, cut) = (shared.clone(), cut.clone());
            shared.connections.track_future(async move {
                let service = service_fn(|request| answer(request, state.clone()));
                let server = auto::Builder::new(TokioExecutor::new());
                cut.run_until_cancelled(
                    server.serve_connection_with_upgrades(TokioIo::new(stream), service),
                )
                .await;
            })
        });
        let serving = Some((AbortOnDropHandle::new(tokio::spawn(accepting)), hang_up));
        Self {
            address,
            state,
            held: Mutex::new(held),
            serving,
            _port: None,
        }
    }

    /// As `--upstream` takes it.
    pub fn url(&self) -> String {
        match &self.address {
            Address::Tcp(address) => format!("http://{address}"),
            unix => unix.to_string(),
        }
    }

    /// It must be on TCP.
    pub fn address(&self) -> std::net::SocketAddr {
        self._port.as_ref().unwrap().address()
    }

    /// How many it has accepted.
    pub fn connections(&self) -> usize {
        self.state.accepted.load(SeqCst)
    }

    pub async fn next_call(&self) -> Call {
        in_time("a request to reach the service", async {
            self.held.lock().await.recv().await.unwrap()
        })
        .await
    }

    /// Stops listening and drops every connection.
    pub async fn stop(&mut self) {
        let (accepting, hang_up) = self.serving.take().unwrap();
        accepting.abort();
        let _ = accepting.await;
        hang_up.cancel();
        self.state.connections.close();
        self.state.connections.wait().await;
    }

    /// Listens again after [`Self::stop`].
    pub async fn restart(&mut self) {
        *self = Self {
            _port: self._port.take(),
            ..Self::at(self.address.clone()).await
        };
    }
}

async fn answer(
    request: Request<Incoming>,
    state: Arc<State>,
) -> Result<Response<Body>, &'static str> {
    if request.uri().path().ends_with("/held") {
        let (reply, response) = oneshot::channel();
        let _ = state.hold.send(Call { request, reply });
        return response.await.map_err(|_| "hung up");
    }
    let (head, body) = request.into_parts();
    let mut seen = describe(&head);
    seen["body"] =
        String::from_utf8_lossy(&body.collect().await.map_err(|_| "broken body")?.to_bytes())
            .into();
    Ok(Response::new(full(&seen.to_string())))
}

impl Call {
    /// Returns the request's body.
    pub fn answer(self, status: u16, headers: &[(&str, &str)], body: Body) -> Incoming {
        let head = headers
            .iter()
            .fold(Response::builder(), |head, (name, value)| {
                head.header(*name, *value)
            });
        let _ = self.reply.send(head.status(status).body(body).unwrap());
        self.request.into_body()
    }

    pub async fn accept_websocket(mut self) -> Socket {
        let key = derive_accept_key(self.request.headers()["sec-websocket-key"].as_bytes());
        let upgrade = hyper::upgrade::on(&mut self.request);
        let headers = [
            ("connection", "Upgrade"),
            ("upgrade", "websocket"),
            ("sec-websocket-accept", &key),
        ];
        drop(self.answer(101, &headers, full("")));
        crate::fronted::socket(upgrade.await.unwrap(), Role::Server).await
    }

    /// Waits until the caller has given up.
    pub async fn abandoned(mut self) {
        in_time("the request to be given up", self.reply.closed()).await;
    }
}
