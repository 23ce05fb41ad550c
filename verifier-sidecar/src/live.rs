//! Open streams, which end with their tokens.
//!
//! A stream asks [`StreamGuard::check`] about each piece that it has read, before passing it on.
//! The feed applies an entry before it acks it, so nothing that is read after a confirmation is
//! forwarded. A sweep wakes the idle ones.

use crate::{Identity, Verifier, gate::Pass};
use arc_swap::ArcSwapOption;
use countersign_shared::limits;
use countersign_shared::reason::{Reason, Refusal};
use futures_util::task::AtomicWaker;
use slab::Slab;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

const SWEEP_EVERY: Duration = Duration::from_millis(250);
const MOST_STREAMS: usize = 65_536;

pub struct Streams {
    verifier: Verifier,
    open: Mutex<Slab<Arc<Stream>>>,
}

struct Stream {
    /// A cookie's is replaced as it is renewed.
    identity: ArcSwapOption<Identity>,
    close_at_expiry: bool,
    max_staleness: Option<Duration>,
    /// It may be a call that will finish by itself, so a drain gives it time.
    may_finish: bool,
    cut: OnceLock<Refusal>,
    /// For the request's direction, and the response's.
    wakers: [AtomicWaker; 2],
}

#[derive(Clone, Copy)]
pub enum Direction {
    Up,
    Down,
}

/// What a request was let in with, in case it turns out to be a stream.
#[derive(Clone)]
pub struct Admission {
    identity: Option<Arc<Identity>>,
    close_at_expiry: bool,
    max_staleness: Option<Duration>,
}

impl From<Pass> for Admission {
    fn from(pass: Pass) -> Self {
        Self {
            identity: pass.identity,
            close_at_expiry: pass.close_at_expiry,
            max_staleness: pass.max_staleness,
        }
    }
}

impl Admission {
    pub fn has_identity(&self) -> bool {
        self.identity.is_some()
    }

    /// The same, for a stream that only a revocation ends.
    pub fn past_expiry(&self) -> Self {
        Self {
            close_at_expiry: false,
            ..self.clone()
        }
    }
}

/// Ties one stream to its token, until it is dropped.
pub struct StreamGuard {
    streams: Arc<Streams>,
    stream: Arc<Stream>,
    place: usize,
}

impl Streams {
    pub fn new(verifier: Verifier) -> Arc<Self> {
        Arc::new(Self {
            verifier,
            open: Mutex::default(),
        })
    }

    fn open(&self) -> MutexGuard<'_, Slab<Arc<Stream>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn guard(
        self: &Arc<Self>,
        admission: &Admission,
        may_finish: bool,
    ) -> Result<StreamGuard, Refusal> {
        let stream = Stream {
            identity: admission.identity.clone().into(),
            close_at_expiry: admission.close_at_expiry,
            max_staleness: admission.max_staleness,
            may_finish,
            cut: OnceLock::new(),
            wakers: Default::default(),
        };
        let stream = Arc::new(stream);
        let mut open = self.open();
        if open.len() >= MOST_STREAMS {
            return Err(
                Reason::Overloaded.because("the sidecar has as many open streams as it can take")
            );
        }
        Ok(StreamGuard {
            place: open.insert(stream.clone()),
            streams: self.clone(),
            stream,
        })
    }

    /// Sweeps until `stop`, and then until the streams have ended or the drain is over.
    pub async fn sweep(&self, stop: &CancellationToken) {
        while stop.run_until_cancelled(sleep(SWEEP_EVERY)).await.is_some() {
            self.each(|stream| {
                self.renew(stream);
                drop(self.check(stream));
            });
        }
        let started = Instant::now();
        while started.elapsed() < limits::DRAIN {
            let is_late = started.elapsed() > limits::DRAIN / 2;
            self.each(|stream| match stream.may_finish && !is_late {
                true => drop(self.check(stream)),
                false => drop(stream.end(Reason::Unavailable.because("the sidecar is stopping"))),
            });
            sleep(SWEEP_EVERY / 10).await;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.open().is_empty()
    }

    /// On a copy, so that no new stream waits for it.
    fn each(&self, visit: impl Fn(&Stream)) {
        let all: Vec<_> = self
            .open()
            .iter()
            .map(|(_, stream)| stream.clone())
            .collect();
        for stream in all.iter() {
            visit(stream);
        }
    }

    /// A browser cannot bring new claims to an open stream, so they are fetched for it.
    fn renew(&self, stream: &Stream) {
        let Some(old) = stream.identity.load_full() else {
            return;
        };
        match self.verifier.successor(&old) {
            Some(new) if stream.close_at_expiry && !new.says_the_same(&old) => {
                let why = "the user's claims have changed since the stream began";
                stream.end(Reason::TokenExpired.because(why));
            }
            Some(new) => stream.identity.store(Some(new)),
            None => {}
        }
    }

    fn check(&self, stream: &Stream) -> Result<(), Refusal> {
        if let Some(refusal) = stream.cut.get() {
            return Err(refusal.clone());
        }
        self.verifier
            .require_fresh(stream.max_staleness)
            .map_err(|refusal| stream.end(refusal))?;
        let Some(identity) = &*stream.identity.load() else {
            return Ok(());
        };
        self.verifier
            .recheck_for(identity, stream.close_at_expiry)
            .map_err(|refusal| stream.end(refusal))
    }
}

impl Stream {
    fn end(&self, refusal: Refusal) -> Refusal {
        let refusal = self.cut.get_or_init(|| refusal).clone();
        self.wakers.iter().for_each(AtomicWaker::wake);
        refusal
    }
}

impl StreamGuard {
    /// Once it has failed, it always does.
    pub fn check(&self) -> Result<(), Refusal> {
        self.streams.check(&self.stream)
    }

    /// Like [`Self::check`], and wakes the task when the stream is cut. One task may wait in each
    /// direction.
    pub fn poll_cut(&self, direction: Direction, cx: &Context<'_>) -> Poll<Refusal> {
        self.stream.wakers[direction as usize].register(cx.waker());
        self.check().map_or_else(Poll::Ready, |()| Poll::Pending)
    }

    pub async fn cut(&self) -> Refusal {
        std::future::poll_fn(|cx| self.poll_cut(Direction::Down, cx)).await
    }
}

impl Drop for StreamGuard {
    fn drop(&mut self) {
        self.streams.open().try_remove(self.place);
    }
}
