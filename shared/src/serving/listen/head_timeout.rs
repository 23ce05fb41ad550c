//! Closes connections that dawdle over a request's headers.
//!
//! hyper's own timeout sets a timer for every request, and counts an idle keep-alive connection as
//! a slow one. This looks at two counters once a second instead.

use hyper::Response;
use hyper::body::{Body, Frame, SizeHint};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const TICK: Duration = Duration::from_secs(1);
const PREFACE_BYTES: u64 = 24;

#[derive(Default)]
pub struct Activity {
    read: AtomicU64,
    /// `read` at the latest write. Bytes beyond it, with no request being served, are a head in
    /// progress.
    answered: AtomicU64,
    writes: AtomicU64,
    serving: AtomicBool,
    /// A response's body is open, so what arrives may be the rest of its request.
    responding: AtomicBool,
}

pub struct Watched<S> {
    stream: S,
    activity: Arc<Activity>,
}

pub fn watch<S>(stream: S) -> (Watched<S>, Arc<Activity>) {
    let activity = Arc::<Activity>::default();
    (
        Watched {
            stream,
            activity: activity.clone(),
        },
        activity,
    )
}

impl Activity {
    /// Holds the clock while `response` is being made.
    pub async fn serving<B, E>(
        self: &Arc<Self>,
        response: impl Future<Output = Result<Response<B>, E>>,
    ) -> Result<Response<Responding<B>>, E> {
        self.serving.store(true, Relaxed);
        let response = response.await;
        self.serving.store(false, Relaxed);
        self.responding.store(response.is_ok(), Relaxed);
        Ok(response?.map(|body| Responding {
            body,
            activity: self.clone(),
        }))
    }

    /// Resolves when a head has taken longer than `head`, or nothing has been written for `idle`.
    pub async fn overdue(&self, head: Duration, idle: Duration) {
        let mut writes = 0;
        let mut quiet = Duration::ZERO;
        let mut in_head = Duration::ZERO;
        while in_head < head && quiet < idle {
            tokio::time::sleep(TICK).await;
            let before = std::mem::replace(&mut writes, self.writes.load(Relaxed));
            if before != writes || self.serving.load(Relaxed) {
                quiet = Duration::ZERO;
                in_head = Duration::ZERO;
                continue;
            }
            quiet += TICK;
            let has_read = self.read.load(Relaxed) != self.answered.load(Relaxed);
            if writes == 0 || (has_read && !self.responding.load(Relaxed)) {
                in_head += TICK;
            }
        }
    }

    /// Resolves if the HTTP/2 preface has not arrived after `limit`, and otherwise never.
    pub async fn no_preface(&self, limit: Duration) {
        tokio::time::sleep(limit).await;
        if self.read.load(Relaxed) >= PREFACE_BYTES {
            std::future::pending().await
        }
    }

    fn wrote<T>(&self, result: Poll<T>) -> Poll<T> {
        if result.is_ready() {
            self.answered.store(self.read.load(Relaxed), Relaxed);
            self.writes.store(self.writes.load(Relaxed) + 1, Relaxed);
        }
        result
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let result = Pin::new(&mut self.stream).poll_read(cx, buf);
        let read = &self.activity.read;
        read.store(
            read.load(Relaxed) + (buf.filled().len() - before) as u64,
            Relaxed,
        );
        result
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.activity.wrote(result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.activity.wrote(result)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// A response's body, which says when it is over.
pub struct Responding<B> {
    body: B,
    activity: Arc<Activity>,
}

impl<B: Body + Unpin> Body for Responding<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<B> Drop for Responding<B> {
    fn drop(&mut self) {
        self.activity.responding.store(false, Relaxed);
    }
}
