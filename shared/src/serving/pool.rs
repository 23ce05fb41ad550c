//! Slow work, such as RSA and password hashes, kept off the threads that serve calls.

use crate::reason::{Reason, Refusal};
use std::sync::Arc;
use tokio::sync::Semaphore;

/// Runs a few jobs at a time, in order, and lets a bounded number wait.
pub struct Pool {
    running: Arc<Semaphore>,
    admitted: Semaphore,
}

impl Pool {
    pub fn new(threads: usize, waiting: usize) -> Self {
        Self {
            running: Arc::new(Semaphore::new(threads)),
            admitted: Semaphore::new(threads + waiting),
        }
    }

    /// For RSA: all cores but one, and some seconds' work in the queue.
    pub fn for_rsa() -> Self {
        let threads = crate::process::cores().saturating_sub(1).max(1);
        Self::new(threads, threads * 2048)
    }

    /// Work whose caller leaves before its turn is not done.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let full = || {
            Reason::Overloaded.because("too much slow cryptography is waiting; try again shortly")
        };
        let _place = self.admitted.try_acquire().map_err(|_| full())?;
        let turn = self
            .running
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| full())?;
        let job = tokio::task::spawn_blocking(move || {
            // Held by the thread, since the work goes on if its caller leaves.
            let _turn = turn;
            work()
        });
        job.await
            .map_err(|_| Reason::Internal.because("slow cryptography was interrupted"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{pin::pin, sync::mpsc, task::Poll};

    #[tokio::test]
    async fn work_waits_for_a_thread_while_the_runtime_goes_on_and_is_refused_beyond_the_queue() {
        let pool = Pool::new(1, 1);
        let (release, released) = mpsc::channel::<()>();
        let mut first = pin!(pool.run(move || released.recv().is_ok()));
        let mut second = pin!(pool.run(|| true));
        std::future::poll_fn(|cx| {
            assert!(first.as_mut().poll(cx).is_pending() && second.as_mut().poll(cx).is_pending());
            Poll::Ready(())
        })
        .await;
        assert_eq!(
            pool.run(|| true).await.unwrap_err().reason,
            Reason::Overloaded
        );
        release.send(()).unwrap();
        assert_eq!((first.await, second.await), (Ok(true), Ok(true)));
    }
}
