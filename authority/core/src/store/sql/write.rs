//! What the writer is asked for, and what it answers.

use crate::model::Watcher;
use crate::store::{Change, DROPPED_EVENTS, EVENTS, LeaseUpdate, Retention};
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

impl Written {
    pub fn at(revision: u64) -> Self {
        Self {
            revision,
            has_more_to_sweep: false,
        }
    }
}

/// Events are dropped if they were not stored, and no caller is told so.
pub fn count_events(change: &Change, is_stored: bool, has_caller: bool) {
    if is_stored {
        for event in &change.events {
            EVENTS.add([&event.kind], 1);
        }
    } else if !has_caller {
        DROPPED_EVENTS.add([], change.events.len() as u64);
    }
}
