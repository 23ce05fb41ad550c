//! What is refused while the time is in doubt, and the way back from a clock that was ahead.

use super::{Core, Result, keys::require_root};
use crate::caller::event;
use crate::model::{ANY, Client, EventKind, Succession};
use crate::store::{Change, Head, LedgerStep};
use countersign_shared::{clock::Time, reason::Reason};

pub(super) fn require_agreement(head: &Head) -> Result<()> {
    head.clocks.skew.map_or(Ok(()), |skew| Err(Reason::Unavailable.because(skew.to_string())))
}

/// New tokens would otherwise be refused as expired.
pub(super) fn require_floor_in_the_past(head: &Head) -> Result<()> {
    if !head.ledger.has_floor_ahead_of(head.now) {
        return Ok(());
    }
    Err(Reason::Unavailable.because(format!(
        "the store refuses tokens that expire by {}, which its clock has yet to reach; set the clock or, if that is \
         right, run `countersign lower-floor`",
        head.ledger.forgotten_until
    )))
}

impl Core {
    /// Returns the revision, and the floor that stays for earlier tokens.
    pub async fn lower_floor(&self, caller: &Client, reason: &str) -> Result<(u64, Time)> {
        require_root(caller)?;
        let Head { ledger, now, .. } = self.timely_moment().await?.head;
        if !ledger.has_floor_ahead_of(now) && !ledger.horizon.is_ahead_of(now) {
            return Err(Reason::FailedPrecondition.because("the store holds no time that lies in the future"));
        }
        // First, so that a failure in between leaves the call to be repeated. These dates would hold rotations back.
        self.edit_keys(|ring, _| {
            for key in ring.sets.iter_mut().flat_map(Succession::keys_mut) {
                key.activated_at = key.activated_at.min(Some(now));
                if let Some(published) = &mut key.published {
                    published.cached_until = published.cached_until.min(ledger.horizon.caches_until(now));
                }
            }
            Ok(())
        })
        .await?;
        let lowered =
            event(EventKind::FloorLowered, ANY).reason(reason).detail(format!("from {}", ledger.forgotten_until));
        let change = Change { ledger: Some(LedgerStep::LowerFloor), events: vec![lowered], ..Change::default() };
        let revision = self.store.commit(change).await?;
        tracing::warn!(revision, by = caller.name, ?reason, "lowered the floor");
        self.replica.sync().await?;
        Ok((revision, self.replica.last_head().ledger.general_floor()))
    }
}
