//! What the writer is asked for, and what it answers.

use crate::model::Watcher;
use crate::store::{Change, LeaseUpdate, Retention};
use std::sync::Arc;

pub enum Write {
    Change(Box<Change>),
    Lease(Arc<Watcher>, LeaseUpdate),
    Sweep(Retention),
}

#[derive(Clone, Copy)]
pub struct Written {
    /// The log's, just after the write.
    pub revision: u64,
    /// It was a sweep, and may have left expired rows.
    pub has_more_to_sweep: bool,
}
