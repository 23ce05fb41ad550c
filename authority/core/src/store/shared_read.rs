//! One read for many callers, none of whom gets an answer older than its own call.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tokio::sync::Mutex;

pub struct SharedRead<T> {
    begun: AtomicU64,
    /// Held during a read. The last one that finished, and its number.
    last: Mutex<Option<(u64, T)>>,
}

impl<T> Default for SharedRead<T> {
    fn default() -> Self {
        Self {
            begun: AtomicU64::new(0),
            last: Mutex::new(None),
        }
    }
}

impl<T: Clone> SharedRead<T> {
    /// The outcome of a read that began after this call did: `read`, or another caller's.
    pub async fn get<F: Future<Output = T>>(&self, read: impl FnOnce() -> F) -> T {
        let begun_before = self.begun.load(SeqCst);
        let mut last = self.last.lock().await;
        if let Some((_, outcome)) = last.as_ref().filter(|(number, _)| *number > begun_before) {
            return outcome.clone();
        }
        let number = self.begun.fetch_add(1, SeqCst) + 1;
        // Boxed, so that callers who share a read do not carry room for one.
        last.insert((number, Box::pin(read()).await)).1.clone()
    }
}
