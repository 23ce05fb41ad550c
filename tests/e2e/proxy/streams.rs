//! Each kind of live connection, held by both of its ends.

use super::{H1, H2};
use crate::prelude::*;
use ::http::Version;
use countersign_tests::backend::{Piece, Pipe, full, next_piece, pipe};
use futures_util::{SinkExt, StreamExt};
use hyper::body::Incoming;
use tokio_tungstenite::tungstenite::Message;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    WebSocket,
    Events(Version),
    /// An event stream that answers a request whose body is still being sent.
    EventsWithUpload,
    Grpc,
}

pub const KINDS: [Kind; 5] = [
    Kind::WebSocket,
    Kind::Events(H1),
    Kind::Events(H2),
    Kind::EventsWithUpload,
    Kind::Grpc,
];

pub enum Live {
    Sockets(Box<[Socket; 2]>),
    Bodies {
        kind: Kind,
        up: Option<(Pipe, Incoming)>,
        down: (Pipe, Incoming),
    },
}

pub async fn next_message(socket: &mut Socket) -> Option<Message> {
    in_time("a WebSocket message", socket.next())
        .await
        .and_then(Result::ok)
}

impl Live {
    pub async fn open(proxy: &Fronted, kind: Kind, path: &str, token: &str) -> Self {
        let (request, content_type) = match kind {
            Kind::WebSocket => {
                return Self::Sockets(Box::new(proxy.websocket(path, token).await.into()));
            }
            Kind::Events(version) => (
                Fronted::request(version, "GET", path, token),
                "text/event-stream; charset=utf-8",
            ),
            Kind::EventsWithUpload => (
                Fronted::request(H2, "POST", path, token),
                "text/event-stream",
            ),
            Kind::Grpc => (
                Fronted::request(H2, "POST", path, token)
                    .header("content-type", "application/grpc"),
                "application/grpc",
            ),
        };
        let ((up, upload), (down, body)) = (pipe(), pipe());
        let (up, upload) = if matches!(kind, Kind::Events(_)) {
            (None, full(""))
        } else {
            (Some(up), upload)
        };
        let service = async {
            proxy
                .backend
                .next_call()
                .await
                .answer(200, &[("content-type", content_type)], body)
        };
        let (response, sent) = tokio::join!(proxy.send(request, upload), service);
        Self::Bodies {
            kind,
            up: up.zip(Some(sent)),
            down: (down, response.into_body()),
        }
    }

    pub async fn open_each(proxy: &Fronted, path: &str, token: &str) -> Vec<Self> {
        let mut all = Vec::new();
        for kind in KINDS {
            all.push(Self::open(proxy, kind, path, token).await);
            all.last_mut().unwrap().assert_carries().await;
        }
        all
    }

    /// From the client, if it can send.
    pub async fn send_up(&mut self) {
        match self {
            Self::Sockets(ends) => drop(ends[0].send(Message::text("hi")).await),
            Self::Bodies {
                up: Some((pipe, _)),
                ..
            } => pipe.send("hi").await,
            Self::Bodies { up: None, .. } => {}
        }
    }

    pub async fn send_down(&mut self) {
        match self {
            Self::Sockets(ends) => drop(ends[1].send(Message::text("hi")).await),
            Self::Bodies { down, .. } => down.0.send("hi").await,
        }
    }

    pub async fn assert_carries(&mut self) {
        self.send_up().await;
        self.send_down().await;
        match self {
            Self::Sockets(ends) => {
                for end in ends.iter_mut() {
                    assert_eq!(next_message(end).await, Some(Message::text("hi")));
                }
            }
            Self::Bodies { kind, up, down } => {
                for (_, body) in up.iter_mut().chain([down]) {
                    assert_eq!(next_piece(body).await, Piece::Data("hi".into()), "{kind:?}");
                }
            }
        }
    }

    /// The very next thing that each end reads must be its protocol's way to close.
    pub async fn assert_closed(self, reason: Reason) {
        match self {
            Self::Sockets(ends) => {
                let code = if reason == Reason::Unavailable {
                    1001
                } else {
                    1008
                };
                for mut end in *ends {
                    let message = next_message(&mut end).await;
                    let Some(Message::Close(Some(frame))) = message else {
                        panic!("{message:?} is no Close frame")
                    };
                    assert_eq!(
                        (u16::from(frame.code), frame.reason.as_str()),
                        (code, reason.as_str())
                    );
                }
            }
            Self::Bodies {
                kind,
                mut up,
                down: (source, mut received),
            } => {
                match next_piece(&mut received).await {
                    Piece::Trailers(trailers) if kind == Kind::Grpc => {
                        assert_eq!(
                            refusal::<()>(Err(tonic::Status::from_header_map(&trailers).unwrap())),
                            reason
                        );
                    }
                    piece => assert!(
                        piece == Piece::End && kind != Kind::Grpc,
                        "{kind:?} ended with {piece:?}"
                    ),
                }
                if let Some((_, sent)) = &mut up {
                    let piece = next_piece(sent).await;
                    assert!(
                        matches!(piece, Piece::Broken | Piece::End),
                        "{kind:?} forwarded {piece:?}"
                    );
                    // Once a request has broken off, an HTTP/1.1 server finds out no more until it
                    // writes.
                    if kind == Kind::EventsWithUpload {
                        return assert_eq!(piece, Piece::Broken);
                    }
                }
                source.closed().await;
            }
        }
    }
}
