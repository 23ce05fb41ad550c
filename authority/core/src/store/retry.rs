//! Starting a call again after another changed what it had read.

use crate::Result;
use countersign_shared::{reason::Reason, revocation::Target};
use std::time::Duration;
use tokio::sync::Mutex;

pub const ATTEMPTS: u32 = 16;

/// Runs `attempt` until nothing conflicts with it.
pub async fn retrying<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let mut failures = 0;
    loop {
        match attempt().await {
            Err(refusal) if refusal.reason == Reason::Contended && failures < ATTEMPTS => {
                failures += 1
            }
            outcome => return outcome,
        }
        if failures > 1 {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..1 << failures.min(7)))).await;
        }
    }
}

/// For calls of which only one wins each round. Those that lose queue by subject, and so stop
/// racing one another.
pub struct SubjectLocks([Mutex<()>; 256]);

impl Default for SubjectLocks {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::new(())))
    }
}

impl SubjectLocks {
    pub async fn retrying<T, F: Future<Output = Result<T>>>(
        &self,
        subject: Target,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        match attempt().await {
            Err(refusal) if refusal.reason == Reason::Contended => {
                let _turn = self.0[usize::from(subject.0[0])].lock().await;
                Box::pin(retrying(attempt)).await
            }
            outcome => outcome,
        }
    }
}
