//! Bodies on their way through, a frame at a time.

use super::upstream::Loan;
use crate::live::{Direction, Leash};
use bytes::Bytes;
use countersign_shared::reason::Refusal;
use futures_util::task::AtomicWaker;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::{Context, Poll, ready};
use tokio::time::Instant;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A request's body.
#[derive(Default)]
pub struct Sent {
    body: Option<Incoming>,
    pub upload: Option<Arc<Upload>>,
}

/// The proxy's hold on a request's body, once that has been handed to a connection.
#[derive(Default)]
pub struct Upload {
    moved: Mutex<Option<Instant>>,
    leash: OnceLock<Arc<Leash>>,
    /// The task that waits for the next frame.
    reader: AtomicWaker,
}

impl Upload {
    /// Ends the body with a stream. Only the response shows that a request opened an event stream.
    pub fn tie(&self, leash: &Arc<Leash>) {
        self.leash.get_or_init(|| leash.clone());
        self.reader.wake();
    }

    /// When a frame last passed, so that a long upload is not taken for a slow service.
    pub fn moved(&self) -> Option<Instant> {
        *self.moved.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sent {
    pub fn new(body: Incoming) -> Self {
        if body.is_end_stream() { Self::default() } else { Self { body: Some(body), upload: Some(Arc::default()) } }
    }
}

impl Body for Sent {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self { body: Some(body), upload: Some(upload) } = &mut *self else { return Poll::Ready(None) };
        let polled = Pin::new(body).poll_frame(cx);
        upload.reader.register(cx.waker());
        if let Some(Poll::Ready(refusal)) = upload.leash.get().map(|leash| leash.poll_cut(Direction::Up, cx)) {
            return Poll::Ready(Some(Err(refusal.into())));
        }
        let frame = ready!(polled);
        *upload.moved.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
        // Trailers could carry identity headers past the check of the head.
        Poll::Ready(
            frame.filter(|frame| !frame.as_ref().is_ok_and(Frame::is_trailers)).map(|frame| frame.map_err(Into::into)),
        )
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), Body::size_hint)
    }
}

/// A response's body.
pub enum Reply {
    Own(Option<Bytes>),
    Forwarded { body: Incoming, loan: Loan, leash: Option<Arc<Leash>>, is_grpc: bool },
}

impl Reply {
    pub fn own(bytes: Bytes) -> Self {
        Self::Own(Some(bytes).filter(|bytes| !bytes.is_empty()))
    }

    pub fn forwarded(body: Incoming, mut loan: Loan, leash: Option<Arc<Leash>>, is_grpc: bool) -> Self {
        if body.is_end_stream() {
            loan.finish();
        }
        Self::Forwarded { body, loan, leash, is_grpc }
    }
}

fn status_trailers(refusal: Refusal) -> Frame<Bytes> {
    let mut trailers = http::HeaderMap::new();
    let _ = tonic::Status::from(refusal).add_header(&mut trailers);
    Frame::trailers(trailers)
}

impl Body for Reply {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let (body, loan, leash, is_grpc) = match &mut *self {
            Self::Own(bytes) => return Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes)))),
            Self::Forwarded { body, loan, leash, is_grpc } => (body, loan, leash, *is_grpc),
        };
        let polled = Pin::new(&mut *body).poll_frame(cx);
        if let Some(Poll::Ready(refusal)) = leash.as_ref().map(|leash| leash.poll_cut(Direction::Down, cx)) {
            // An event stream just ends. Its client reconnects, and is then told why.
            *self = Self::Own(None);
            return Poll::Ready(is_grpc.then(|| Ok(status_trailers(refusal))));
        }
        let frame = ready!(polled);
        if body.is_end_stream() || frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(Frame::is_trailers)) {
            loan.finish();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(bytes) => bytes.is_none(),
            Self::Forwarded { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, |bytes| bytes.len() as u64)),
            Self::Forwarded { body, .. } => body.size_hint(),
        }
    }
}
