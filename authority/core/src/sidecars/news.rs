//! Tells the watchers' streams when there is something to send.
//!
//! A message and its ack cost far more than an entry in it. So the streams rest after each message,
//! and while entries come quickly the next one carries many. Nobody rests while a call on this
//! replica waits for its confirmation.

use super::{Confirmations, Sidecars};
use std::time::Duration;
use tokio::time::timeout;

/// The rest after a message, for each entry in it. Rests grow once 500 entries come a second.
const REST_PER_ENTRY: Duration = Duration::from_millis(2);
/// The entries beyond which the rest grows no longer: 40 ms.
const MOST_COUNTED: u32 = 20;
/// And for each stream. It is about twice what a message costs, so that logins get their share.
const REST_PER_STREAM: Duration = Duration::from_micros(100);
const LONGEST_REST: Duration = Duration::from_millis(250);

impl Sidecars {
    /// Never returns.
    pub(crate) async fn spread_news(&self, confirmations: &Confirmations) {
        let mut changes = self.replica.changes();
        let mut told = self.replica.snapshot().head.revision;
        loop {
            let revision = self.replica.snapshot().head.revision;
            self.news.send_replace(());
            let entries = revision.saturating_sub(told).try_into().unwrap_or(u32::MAX);
            told = revision;
            let streams = self.news.receiver_count().try_into().unwrap_or(u32::MAX);
            let rest = REST_PER_ENTRY * entries.min(MOST_COUNTED) + REST_PER_STREAM * streams;
            let rest = rest.min(LONGEST_REST);
            let _ = timeout(rest, confirmations.someone_waits()).await;
            let _ = changes.changed().await;
        }
    }
}
