//! A request's body on its way to the service, a frame at a time.

use super::headers;
use crate::Rules;
use crate::live::{Direction, StreamGuard};
use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http::{Version, header::EXPECT, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::time::{Instant, Sleep};

/// How long a body waits for `100 Continue`, which some services never send.
const EXPECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the rest of an unwanted body is read.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(10);

type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Default)]
pub struct Sent {
    body: Option<Incoming>,
    pub upload: Option<Arc<Upload>>,
    /// Set while the client waits for `100 Continue`, which the first read of its body sends.
    held: Option<Held>,
    is_grpc: bool,
    /// Those that let the request in.
    rules: Option<Arc<Rules>>,
}

/// Its time runs from when the request's head is sent.
struct Held(Option<Pin<Box<Sleep>>>);

/// What becomes of a body that waits for `100 Continue`.
#[derive(PartialEq)]
enum Verdict {
    Send,
    /// The service answered without asking for it, and could take it for the next request.
    Withhold,
}

/// Closes the connection of a withheld body when it is dropped.
pub struct Withheld(Arc<Upload>);

impl Drop for Withheld {
    fn drop(&mut self) {
        self.0.is_answered.store(true, SeqCst);
        self.0.reader.wake();
    }
}

/// The proxy's hold on a request's body, once that has been handed to a connection.
#[derive(Default)]
pub struct Upload {
    moved: Mutex<Option<Instant>>,
    guard: OnceLock<Arc<StreamGuard>>,
    /// Set once, by whichever comes first.
    verdict: OnceLock<Verdict>,
    /// The answer to a request whose body was withheld has been read.
    is_answered: AtomicBool,
    /// The task that waits for the next frame.
    reader: AtomicWaker,
}

impl Upload {
    /// Ends the body with a stream. Only the response shows that a request opened an event stream.
    pub fn tie(&self, guard: &Arc<StreamGuard>) {
        self.guard.get_or_init(|| guard.clone());
        self.reader.wake();
    }

    /// Says that the service wants the body.
    pub fn release(&self) {
        self.verdict.get_or_init(|| Verdict::Send);
        self.reader.wake();
    }

    /// Says that the service has given its final answer. `None` if the body is on its way.
    pub fn withhold(self: Arc<Self>) -> Option<Withheld> {
        let verdict = self.verdict.get_or_init(|| Verdict::Withhold);
        (*verdict == Verdict::Withhold).then(|| Withheld(self.clone()))
    }

    /// When a frame last passed, so that a long upload is not taken for a slow service.
    pub fn moved(&self) -> Option<Instant> {
        *self.moved.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Sent {
    pub fn new(head: &Parts, body: Incoming) -> Self {
        if body.is_end_stream() {
            return Self::default();
        }
        let expects = head.version == Version::HTTP_11
            && headers::has_word(&head.headers, &EXPECT, "100-continue");
        let held = expects.then_some(Held(None));
        let is_grpc =
            head.version == Version::HTTP_2 && crate::front::denial::is_grpc(&head.headers);
        Self {
            body: Some(body),
            upload: Some(Arc::default()),
            held,
            is_grpc,
            rules: None,
        }
    }

    pub fn is_held(&self) -> bool {
        self.held.is_some()
    }

    /// Until this is called, no trailer passes.
    pub fn judge_trailers_by(&mut self, rules: &Arc<Rules>) {
        self.rules = self.body.is_some().then(|| rules.clone());
    }
}

impl Body for Sent {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self {
            body: Some(body),
            upload: Some(upload),
            held,
            rules,
            ..
        } = &mut *self
        else {
            return Poll::Ready(None);
        };
        upload.reader.register(cx.waker());
        if let Some(Held(timer)) = held {
            if upload.verdict.get().is_none() {
                let timer =
                    timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(EXPECT_TIMEOUT)));
                ready!(timer.as_mut().poll(cx));
            }
            if *upload.verdict.get_or_init(|| Verdict::Send) == Verdict::Withhold {
                // An error closes the connection, so it must wait for the end of the answer.
                if !upload.is_answered.load(SeqCst) {
                    return Poll::Pending;
                }
                return Poll::Ready(Some(Err("the service did not ask for the body".into())));
            }
        }
        *held = None;
        let polled = Pin::new(body).poll_frame(cx);
        if let Some(Poll::Ready(refusal)) = upload
            .guard
            .get()
            .map(|guard| guard.poll_cut(Direction::Up, cx))
        {
            self.body = None;
            return Poll::Ready(Some(Err(refusal.into())));
        }
        let frame = ready!(polled);
        *upload.moved.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
        let last = match frame.map(|frame| frame.map(Frame::into_trailers)) {
            Some(Ok(Err(data))) => return Poll::Ready(Some(Ok(data))),
            Some(Ok(Ok(trailers))) => {
                let harmless = rules
                    .as_ref()
                    .map(|rules| headers::harmless_trailers(trailers, rules));
                harmless
                    .filter(|trailers| !trailers.is_empty())
                    .map(|trailers| Ok(Frame::trailers(trailers)))
            }
            Some(Err(error)) => Some(Err(error.into())),
            None => None,
        };
        self.body = None;
        Poll::Ready(last)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body
            .as_ref()
            .map_or(SizeHint::with_exact(0), Body::size_hint)
    }
}

impl Drop for Sent {
    /// Closing on a client that is still sending resets its connection or stream, and it may never
    /// read the answer.
    fn drop(&mut self) {
        let Some(mut body) = self.body.take().filter(|body| !body.is_end_stream()) else {
            return;
        };
        // A client that expects `100 Continue` may have begun without it, but reads as it sends.
        if !self.is_grpc && self.held.is_none() {
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            tokio::spawn(tokio::time::timeout(DISCARD_TIMEOUT, discard));
        }
    }
}
