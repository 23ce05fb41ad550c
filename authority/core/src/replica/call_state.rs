//! What a call reads before all else.

use super::{ConfigSnapshot, Replica};
use crate::Result;
use crate::config::DAY;
use crate::model::RedisHome;
use crate::store::{self, ATTEMPTS, Change, Head, LedgerStep};
use countersign_shared::reason::Reason;
use countersign_shared::{clock::Time, ids::TokenId};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The state of the world at the start of a call.
pub struct CallState {
    /// Read first, so nothing that is issued with it outlasts what the rest allows.
    pub now: Time,
    pub head: Head,
    pub snapshot: Arc<ConfigSnapshot>,
}

impl CallState {
    /// It shows the era that the token is of.
    pub(crate) fn new_token_id(&self) -> TokenId {
        let lowering = self.head.ledger.lowering;
        lowering.map_or_else(TokenId::random, |lowering| lowering.era.token_id())
    }
}

impl Replica {
    /// Reads the head, with keys and clients that are at least as new.
    pub async fn call_state(&self) -> Result<CallState> {
        let mut now = self.clock.now();
        let asked = self.clock.uptime();
        let head = self.loader.store.head().await?;
        // The head's reading is the one that was checked, and the clock may have been set in
        // between.
        let checked = Time(head.clocks.earliest.0 - (self.clock.uptime() - asked));
        if now.0.abs_diff(checked.0) > 1000 {
            now = checked;
        }

        let namespace = head.ledger.redis.as_ref().map(RedisHome::namespace);
        self.has_lost_sessions
            .store(namespace != self.redis_namespace, Relaxed);
        self.require_sessions()?;

        let mut snapshot = self.snapshot();
        if snapshot.config_version != head.ledger.config_version {
            snapshot = self.sync().await?;
        }
        Ok(CallState {
            now,
            head,
            snapshot,
        })
    }

    /// A state in which the clocks agree, and this replica's lifetimes are on record.
    pub async fn timely_state(&self) -> Result<CallState> {
        for _ in 0..ATTEMPTS {
            let state = self.call_state().await?;
            state.head.require_clocks_to_agree()?;
            if state
                .head
                .ledger
                .horizon
                .permits(self.lifetimes, None, state.head.now)
            {
                return Ok(state);
            }
            let ledger = Some(LedgerStep::Adopt(self.lifetimes, None));
            self.loader
                .store
                .commit(Change {
                    ledger,
                    ..Change::default()
                })
                .await?;
        }
        Err(store::Error::Conflict.into())
    }

    /// A state in which this replica may hand out tokens.
    pub async fn issuing_state(&self) -> Result<CallState> {
        let state = self.timely_state().await?;
        state.head.require_floor_in_the_past()?;
        Ok(state)
    }

    /// An authentic stamp beyond the head proves that the store has lost commits.
    pub(crate) async fn check_stamp(&self, stamp: u64, head: &Head) -> Result<()> {
        let is_beyond = |head: &Head| stamp > head.ledger.head.revision;
        // No revision runs ahead of the clock in microseconds. Whoever made an imported key could
        // claim one that does.
        let is_possible = stamp / 1000 <= (head.now + DAY).0.unsigned_abs();
        if is_possible && is_beyond(head) && is_beyond(&self.loader.store.head().await?) {
            self.skip_revisions(stamp, "a token is newer than the store")
                .await?;
        }
        Ok(())
    }

    /// Fails if the last call found that the sessions are no longer where this replica keeps them.
    pub(crate) fn require_sessions(&self) -> Result<()> {
        if !self.has_lost_sessions.load(Relaxed) {
            return Ok(());
        }
        Err(Reason::Unavailable.because(
            "another replica has switched the session store; restart this one with its settings",
        ))
    }
}
