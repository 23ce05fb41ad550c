//! The authority's operations: each reads the state, asks the rules, and hands the store a change.

mod audit;
mod bootstrap;
mod clients;
mod clocks;
mod confirm;
mod health;
mod introspect;
mod issue;
mod issuers;
mod key_sets;
mod keys;
mod limits;
mod mint;
mod own_tokens;
mod recovery;
mod refresh;
mod refresh_keys;
mod replica;
mod retry;
mod revoke;
mod revoked_tokens;
mod rotation;
mod sessions;
mod snapshot;
mod subjects;
mod upkeep;
mod vault;
mod verifiers;
mod watch;

pub use audit::{EventFilter, EventPage};
pub use bootstrap::bootstrap;
pub use clients::NewClient;
pub use confirm::{Notice, Revoked};
pub use health::StoreHealth;
pub use issuers::feeds;
pub use keys::{KeyReport, KeyState};
pub use mint::TokenPair;
pub use recovery::recover_admin;
pub use revoke::Revocation;
pub use vault::{Content, SealedValue};
pub use verifiers::Forgotten;
pub use watch::Hello;

use crate::config::Config;
use crate::limiter::Limiter;
use crate::model::{Purpose, RedisHome};
use crate::rules::horizon::Terms;
use crate::secrets::private_key::PrivateKey;
use crate::store::{self, Change, Head, LedgerStep, SessionStore, Store};
use countersign_shared::clock::{Clock, Time};
use countersign_shared::pool::Pool;
use countersign_shared::reason::{Reason, Refusal};
use replica::{Replica, View};
pub use retry::retrying;
use retry::{ATTEMPTS, Turns};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{collections::HashMap, sync::Arc};
use tokio_util::sync::CancellationToken;

pub type Result<T> = std::result::Result<T, Refusal>;

pub struct Core {
    pub config: Config,
    pub clock: Clock,
    pub replica: Replica,
    /// Ends the calls that would otherwise outlast a drain.
    pub stopping: CancellationToken,
    /// Cancelled at the signal to stop, before `stopping` is.
    pub unready: CancellationToken,
    pub issuer: String,
    terms: Terms,
    pub store: Arc<dyn Store>,
    pub limiter: Limiter,
    sessions: Arc<dyn SessionStore>,
    /// Where this replica keeps sessions in Redis, if it does.
    namespace: Option<String>,
    snapshots: snapshot::Cache,
    /// Another replica has moved the sessions elsewhere.
    is_outdated: AtomicBool,
    waiters: confirm::Waiters,
    key_uses: key_sets::RecordedUses,
    /// Apart, so that a flood of logins does not hold up the revocation of an encrypted token.
    pub rsa_signing: Pool,
    rsa_decrypting: Pool,
    feeds: Vec<issuers::Feed>,
    pub turns: Turns,
    /// Held while the key schedule is tended: keys that have been made but not yet stored.
    spare_keys: tokio::sync::Mutex<HashMap<Purpose, PrivateKey>>,
}

/// The state of the world at the start of a call.
struct Moment {
    /// Read first, so nothing that is issued with it outlasts what the rest allows.
    now: Time,
    head: Head,
    view: Arc<View>,
}

impl Core {
    /// Reads the head, with keys and clients that are at least as new.
    async fn moment(&self) -> Result<Moment> {
        let (mut now, asked) = (self.clock.now(), self.clock.uptime());
        let head = self.store.head().await?;
        // The head's reading is the one that was checked, and the clock may have been set in between.
        let checked = Time(head.clocks.earliest.0 - (self.clock.uptime() - asked));
        if now.0.abs_diff(checked.0) > 1000 {
            now = checked;
        }
        let is_outdated = head.ledger.redis.as_ref().map(RedisHome::namespace) != self.namespace;
        self.is_outdated.store(is_outdated, Ordering::Relaxed);
        if is_outdated {
            return Err(outdated());
        }
        let mut view = self.replica.view();
        if view.config_version != head.ledger.config_version {
            view = self.replica.sync().await?;
        }
        Ok(Moment { now, head, view })
    }

    /// A moment at which the clocks agree, and this replica's terms are on record.
    async fn timely_moment(&self) -> Result<Moment> {
        for _ in 0..ATTEMPTS {
            let moment = self.moment().await?;
            clocks::require_agreement(&moment.head)?;
            if moment.head.ledger.horizon.permits(self.terms, None, moment.head.now) {
                return Ok(moment);
            }
            self.store
                .commit(Change { ledger: Some(LedgerStep::Adopt(self.terms, None)), ..Change::default() })
                .await?;
        }
        Err(store::Error::Conflict.into())
    }

    /// A moment at which this replica may hand out tokens.
    async fn issuing_moment(&self) -> Result<Moment> {
        let moment = self.timely_moment().await?;
        clocks::require_floor_in_the_past(&moment.head)?;
        Ok(moment)
    }

    /// An authentic stamp beyond the head proves that the store has lost commits.
    async fn meet_stamp(&self, stamp: u64, head: &Head) -> Result<()> {
        let is_beyond = |head: &Head| stamp > head.ledger.head.revision;
        // No revision runs ahead of the clock in microseconds. Whoever made an imported key could claim one that does.
        let is_possible = stamp / 1000 <= (head.now + crate::config::DAY).0.unsigned_abs();
        if is_possible && is_beyond(head) && is_beyond(&self.store.head().await?) {
            replica::leap(&*self.store, stamp, "a token is newer than the store").await?;
        }
        Ok(())
    }

    pub async fn close(&self) {
        self.store.close().await;
    }
}

fn outdated() -> Refusal {
    Reason::Unavailable.because("another replica has switched the session store; restart this one with its settings")
}

/// Logs a fault of ours, and tells the caller nothing of it.
pub fn internal(error: anyhow::Error) -> Refusal {
    tracing::error!(cause = ?format!("{error:#}"), "an internal error");
    Reason::Internal.because("the authority failed; its log has the cause")
}
