//! What the writer tells the rest of the process.

use crate::rules::ledger::Ledger;
use crate::store::Error;
use arc_swap::ArcSwapOption;
use tokio::sync::watch;

#[derive(Default)]
pub struct Signals {
    pub ledger: watch::Sender<()>,
    pub leases: watch::Sender<()>,
    /// With one writer in all the world, its last commit is the head. `None` after a commit whose
    /// fate is unknown.
    pub committed: ArcSwapOption<Ledger>,
    /// Why writing last failed, until something has been written.
    pub failure: ArcSwapOption<Error>,
}
