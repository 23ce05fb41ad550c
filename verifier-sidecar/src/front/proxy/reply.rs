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

enum Source {
    Own(Option<Bytes>),
    Forwarded {
        body: Incoming,
        connection: PooledConnection,
        guard: Option<Arc<StreamGuard>>,
        is_grpc: bool,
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
        is_grpc: bool,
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
                is_grpc,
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
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let (body, connection, guard, is_grpc) = match self {
            Self::Own(bytes) => {
                return Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes))));
            }
            Self::Forwarded {
                body,
                connection,
                guard,
                is_grpc,
            } => (body, connection, guard, *is_grpc),
        };
        let polled = Pin::new(&mut *body).poll_frame(cx);
        if let Some(Poll::Ready(refusal)) = guard
            .as_ref()
            .map(|guard| guard.poll_cut(Direction::Down, cx))
        {
            // An event stream just ends. Its client reconnects, and is then told why.
            *self = Self::Own(None);
            return Poll::Ready(is_grpc.then(|| Ok(status_trailers(refusal))));
        }
        let frame = ready!(polled);
        if body.is_end_stream()
            || frame
                .as_ref()
                .is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers))
        {
            connection.finish();
        }
        Poll::Ready(frame)
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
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
