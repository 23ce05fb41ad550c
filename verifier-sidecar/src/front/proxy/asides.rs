//! Two things that hyper's HTTP/1.1 server will not write: interim responses, and trailers that
//! were not announced.

use futures_util::task::AtomicWaker;
use http::HeaderMap;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Interim responses that may wait for a slow client. Further ones are dropped, as they are only
/// hints.
const WAITING_BYTES: usize = 64 * 1024;
const LAST_CHUNK: &[u8] = b"0\r\n\r\n";

/// What waits to be written to one client. It is taken up at a flush, when hyper holds no bytes of
/// its own.
#[derive(Default)]
pub struct Asides {
    is_waiting: AtomicBool,
    waiting: Mutex<Pieces>,
    /// The connection's task, which runs the handler and the body too.
    task: AtomicWaker,
}

#[derive(Default)]
struct Pieces {
    /// To write at once.
    bytes: Vec<u8>,
    /// To write in place of the last chunk, if that is what hyper writes next.
    ending: Option<Vec<u8>>,
}

fn block(first_line: &str, headers: &HeaderMap) -> Vec<u8> {
    let mut bytes = format!("{first_line}\r\n").into_bytes();
    for (name, value) in headers {
        bytes.extend([name.as_ref(), b": ".as_slice(), value.as_bytes(), b"\r\n"].concat());
    }
    bytes.extend(b"\r\n");
    bytes
}

impl Asides {
    fn waiting(&self) -> MutexGuard<'_, Pieces> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add(&self, add: impl FnOnce(&mut Pieces)) {
        add(&mut self.waiting());
        self.is_waiting.store(true, SeqCst);
        self.task.wake();
    }

    pub fn hint(&self, headers: &HeaderMap) {
        self.add(|pieces| {
            if pieces.bytes.len() < WAITING_BYTES {
                pieces
                    .bytes
                    .extend(block("HTTP/1.1 103 Early Hints", headers));
            }
        });
    }

    /// The body must end once [`Self::is_waiting`] is false.
    pub fn end_with(&self, trailers: &HeaderMap) {
        self.add(|pieces| pieces.ending = Some(block("0", trailers)));
    }

    /// While it is, the connection's task must produce nothing more. It is woken when that changes.
    pub fn is_waiting(&self) -> bool {
        self.is_waiting.load(SeqCst)
    }
}

/// A client's connection.
pub struct WithAsides<S> {
    stream: S,
    asides: Arc<Asides>,
    taken: Pieces,
}

impl<S: AsyncWrite + Unpin> WithAsides<S> {
    pub fn new(stream: S, asides: Arc<Asides>) -> Self {
        Self {
            stream,
            asides,
            taken: Pieces::default(),
        }
    }

    fn poll_taken(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.taken.bytes.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.taken.bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.taken.bytes.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WithAsides<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WithAsides<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_taken(cx))?;
        match self
            .taken
            .ending
            .take()
            .filter(|_| buf.starts_with(LAST_CHUNK))
        {
            Some(ending) => {
                self.taken.bytes = ending;
                Poll::Ready(Ok(LAST_CHUNK.len()))
            }
            None => Pin::new(&mut self.stream).poll_write(cx, buf),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.asides.task.register(cx.waker());
        ready!(self.poll_taken(cx))?;
        if self.asides.is_waiting.swap(false, SeqCst) {
            let pieces = std::mem::take(&mut *self.asides.waiting());
            self.taken = pieces;
            cx.waker().wake_by_ref();
            ready!(self.poll_taken(cx))?;
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_taken(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
