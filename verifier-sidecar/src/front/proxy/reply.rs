//! A response's body on its way to the client, a frame at a time.

use super::{asides::Asides, upstream::PooledConnection};
use crate::live::{Direction, StreamGuard};
use bytes::Bytes;
use countersign_shared::reason::Refusal;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

pub struct Reply {
    source: Source,
    /// For a client of HTTP/1.1, whose trailers go this way.
    asides: Option<Arc<Asides>>,
}

/// How a response ends when it is cut.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// With a gRPC status.
    Status,
    /// As if it were over. An event stream's client reconnects, and is then told why.
    Quiet,
    /// By breaking off, so that nobody takes a part for the whole.
    Broken,
}

type BoxError = Box<dyn std::error::Error + Send + Sync>;

enum Source {
    Own(Option<Bytes>),
    Forwarded {
        body: Incoming,
        connection: PooledConnection,
        guard: Option<Arc<StreamGuard>>,
        ending: Ending,
    },
}

impl Reply {
    pub fn own(bytes: Bytes) -> Self {
        Self {
            source: Source::Own(Some(bytes).filter(|bytes| !bytes.is_empty())),
            asides: None,
        }
    }

    pub fn forwarded(
        body: Incoming,
        mut connection: PooledConnection,
        guard: Option<Arc<StreamGuard>>,
        ending: Ending,
        asides: Option<Arc<Asides>>,
    ) -> Self {
        if body.is_end_stream() {
            connection.finish();
        }
        // Only a body in chunks has room for trailers.
        let asides = asides.filter(|_| body.size_hint().exact().is_none());
        Self {
            source: Source::Forwarded {
                body,
                connection,
                guard,
                ending,
            },
            asides,
        }
    }
}

fn status_trailers(refusal: Refusal) -> Frame<Bytes> {
    let mut trailers = http::HeaderMap::new();
    let _ = tonic::Status::from(refusal).add_header(&mut trailers);
    Frame::trailers(trailers)
}

impl Source {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let (body, connection, guard, ending) = match self {
            Self::Own(bytes) => {
                return Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes))));
            }
            Self::Forwarded {
                body,
                connection,
                guard,
                ending,
            } => (body, connection, guard, *ending),
        };
        let polled = Pin::new(&mut *body).poll_frame(cx);
        if let Some(Poll::Ready(refusal)) = guard
            .as_ref()
            .map(|guard| guard.poll_cut(Direction::Down, cx))
        {
            *self = Self::Own(None);
            return Poll::Ready(match ending {
                Ending::Status => Some(Ok(status_trailers(refusal))),
                Ending::Quiet => None,
                Ending::Broken => Some(Err(refusal.into())),
            });
        }
        let frame = ready!(polled);
        if body.is_end_stream()
            || frame
                .as_ref()
                .is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers))
        {
            connection.finish();
        }
        Poll::Ready(frame.map(|frame| Ok(frame?)))
    }
}

/// A response that may go on without end, by its `Content-Type`.
pub enum Streamed {
    Events,
    JsonLines,
}

impl Streamed {
    pub fn of(headers: &http::HeaderMap) -> Option<Self> {
        const JSON_LINES: [&str; 8] = [
            "application/x-ndjson",
            "application/ndjson",
            "application/jsonl",
            "application/x-jsonl",
            "application/jsonlines",
            "application/x-jsonlines",
            "application/json-seq",
            "application/stream+json",
        ];
        let kind = headers.get(http::header::CONTENT_TYPE)?.as_bytes();
        let kind = kind.split(|&byte| byte == b';').next()?.trim_ascii();
        let is = |name: &str| kind.eq_ignore_ascii_case(name.as_bytes());
        let start = kind.get(..17).unwrap_or_default();
        if start.eq_ignore_ascii_case(b"text/event-stream") {
            return Some(Self::Events);
        }
        JSON_LINES.into_iter().any(is).then_some(Self::JsonLines)
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { source, asides } = &mut *self;
        let Some(asides) = asides else {
            return source.poll_frame(cx);
        };
        if asides.is_waiting() {
            return Poll::Pending;
        }
        let frame = ready!(source.poll_frame(cx));
        let Some(trailers) = frame
            .as_ref()
            .and_then(|frame| frame.as_ref().ok()?.trailers_ref())
        else {
            return Poll::Ready(frame);
        };
        asides.end_with(trailers);
        *source = Source::Own(None);
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Own(bytes) => bytes.is_none() && self.asides.is_none(),
            Source::Forwarded { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Own(bytes) => {
                SizeHint::with_exact(bytes.as_ref().map_or(0, |bytes| bytes.len() as u64))
            }
            Source::Forwarded { body, .. } => body.size_hint(),
        }
    }
}
