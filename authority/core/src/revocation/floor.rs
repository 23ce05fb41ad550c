//! The way back from a clock that was ahead.

use super::Revocations;
use crate::Result;
use crate::audit::caller::event;
use crate::model::{ANY, Client, EventKind};
use crate::store::{Change, Head, LedgerStep};
use countersign_shared::{clock::Time, reason::Reason};

impl Revocations {
    /// Returns the revision, and the floor that stays for earlier tokens.
    pub async fn lower_floor(&self, caller: &Client, reason: &str) -> Result<(u64, Time)> {
        caller.require_root()?;
        let Head { ledger, now, .. } = self.replica.timely_state().await?.head;
        if !ledger.has_floor_ahead_of(now) && !ledger.horizon.is_ahead_of(now) {
            return Err(Reason::FailedPrecondition
                .because("the store holds no time that lies in the future"));
        }
        // First, so that a failure in between leaves the call to be repeated.
        self.keys
            .forget_future_dates(now, ledger.horizon.caches_until(now))
            .await?;
        let lowered = event(EventKind::FloorLowered, ANY)
            .reason(reason)
            .detail(format!("from {}", ledger.forgotten_until));
        let change = Change {
            ledger: Some(LedgerStep::LowerFloor),
            events: vec![lowered],
            ..Change::default()
        };
        let revision = self.store.commit(change).await?;
        tracing::warn!(revision, by = caller.name, ?reason, "lowered the floor");
        self.replica.sync().await?;
        Ok((revision, self.replica.last_head().ledger.general_floor()))
    }
}
