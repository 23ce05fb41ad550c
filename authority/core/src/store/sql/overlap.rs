//! Callers share a statement, and over a long way to the database several statements overlap.
//!
//! Close by, one at a time is best: the wait for it is short, and gathers a large batch. Far away,
//! that wait would add half a round trip to every step of every call.

use futures_util::{StreamExt, stream::FuturesUnordered};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::mpsc;

/// The most statements of one kind that are under way.
pub const MOST_AT_ONCE: usize = 4;
/// Each time that this fits into a round trip, one more may be.
const MICROS_FOR_ANOTHER: u64 = 1000;

/// How far away the database is: about the shortest of the latest reads, in microseconds.
#[derive(Default)]
pub struct Distance(AtomicU64);

impl Distance {
    pub fn observe(&self, read: Duration) {
        let known = self.0.load(Relaxed);
        let micros = u64::try_from(read.as_micros()).unwrap_or(u64::MAX);
        // It rises slowly, so that a few slow reads do not count.
        self.0.store(micros.min(known + known / 16 + 20), Relaxed);
    }

    fn at_once(&self) -> usize {
        MOST_AT_ONCE.min(1 + (self.0.load(Relaxed) / MICROS_FOR_ANOTHER) as usize)
    }

    /// Hands the queue's items to `work`, up to `most` at a time, until the queue is closed.
    pub async fn work_through<T, F: Future<Output = ()>>(
        &self,
        mut queue: mpsc::Receiver<T>,
        most: usize,
        work: impl Fn(Vec<T>) -> F,
    ) {
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some(()) = running.next() => {}
                first = queue.recv(), if running.len() < self.at_once() => {
                    let Some(first) = first else { break };
                    // Lets the calls that are ready to run join in.
                    tokio::task::yield_now().await;
                    let waiting = std::iter::from_fn(|| queue.try_recv().ok());
                    running.push(work([first].into_iter().chain(waiting).take(most).collect()));
                }
            }
        }
        running.collect::<()>().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn statements_overlap_only_while_every_read_is_slow() {
        let distance = Distance::default();
        let observe = |micros, times| {
            for _ in 0..times {
                distance.observe(Duration::from_micros(micros));
            }
            distance.at_once()
        };
        assert_eq!(observe(200, 100), 1);
        assert_eq!(observe(900_000, 5), 1);
        assert_eq!(observe(5000, 100), MOST_AT_ONCE);
        assert_eq!(observe(200, 1), 1);
    }
}
