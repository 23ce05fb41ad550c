//! Back-channel logout: telling an application that one of its sessions has ended.
//!
//! Nothing that ends a session has to know of this. A session whose application wants telling is
//! *watched*, and is looked at when the revocation log names it or its subject, and when it is due
//! to idle out. If it has ended, one commit swaps its watch for a *notice*, which stays in the
//! store until it is delivered or given up. Every replica does all of this, and compare-and-swap
//! decides which one does each step.

mod deliver;
mod watch;

pub(crate) use watch::watching;

use crate::Provider;
use countersign_core::model::Algorithm;
use countersign_shared::clock::Time;
use countersign_shared::ids::{SessionId, Tag};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use tokio::sync::Notify;

/// Whom to tell of which session. It is enough even after the application has been deleted.
#[derive(Clone, Serialize, Deserialize)]
struct Recipient {
    application: String,
    application_id: Tag,
    uri: String,
    algorithm: Algorithm,
    subject: String,
    session: SessionId,
}

/// As a part of a key, so that keys sort by it.
fn sortable(time: Time) -> String {
    format!("{:020}", time.0.max(0))
}

impl Provider {
    /// Never returns.
    pub(crate) async fn tell_applications(self: &Arc<Self>) {
        let noticed = Notify::new();
        tokio::join!(self.keep_watch(&noticed), self.keep_delivering(&noticed));
    }
}
