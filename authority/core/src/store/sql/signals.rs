//! What the writer tells the rest of the process.

use crate::rules::ledger::Ledger;
use crate::store::Error;
use arc_swap::ArcSwapOption;
use std::{sync::Arc, time::Instant};
use tokio::sync::watch;

#[derive(Default)]
pub struct Signals {
    pub ledger: watch::Sender<()>,
    pub leases: watch::Sender<()>,
    /// With one writer in all the world, its last commit is the head. `None` after a commit whose
    /// fate is unknown.
    pub committed: ArcSwapOption<Ledger>,
    /// Why writing last failed, until something has been written.
    pub failure: ArcSwapOption<Failure>,
}

pub struct Failure {
    pub error: Error,
    pub at: Instant,
}

impl Signals {
    pub fn fail(&self, error: &Error) {
        let failure = Failure {
            error: error.clone(),
            at: Instant::now(),
        };
        self.failure.store(Some(Arc::new(failure)));
    }
}
