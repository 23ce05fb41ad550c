//! The sidecar's copy of the authority's keys and revocations, and its lease. The feed alone writes
//! it; requests lock only the caches.

use crate::{Identity, cache::Cache, floor::Floor, resolver::Resolver};
use arc_swap::ArcSwap;
use countersign_shared::clock::{Clock, Time, millis};
use countersign_shared::keyset::KeySet;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::revocation::{RevocationSet, Update};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use tokio::sync::watch;

const NEVER: i64 = i64::MIN;

pub struct Mirror {
    pub clock: Clock,
    pub cache: Cache,
    pub resolver: Resolver,
    pub keys: ArcSwap<KeySet>,
    /// Its version also rises when the keys change.
    revoked: RevocationSet,
    leeway_millis: AtomicU64,
    pub floor: Floor,
    /// The uptime at which the proof of being current runs out.
    current_until: AtomicI64,
    /// The uptime of that proof.
    proved_at: AtomicI64,
    revision: AtomicU64,
    /// The authority's time less our uptime.
    authority_offset: AtomicI64,
    closed: AtomicBool,
    /// The shortest `max_staleness` of any route so far. The feed pings often enough for it.
    pub strictest_route: watch::Sender<Duration>,
    /// Why the feed last failed, for `/readyz`.
    pub trouble: ArcSwap<String>,
}

impl Mirror {
    pub fn new(clock: Clock, cache: Cache) -> Self {
        Self {
            clock,
            cache,
            resolver: Resolver::default(),
            keys: ArcSwap::default(),
            revoked: RevocationSet::default(),
            leeway_millis: AtomicU64::new(0),
            floor: Floor::default(),
            current_until: AtomicI64::new(NEVER),
            proved_at: AtomicI64::new(NEVER),
            revision: AtomicU64::new(0),
            authority_offset: AtomicI64::new(NEVER),
            closed: AtomicBool::new(false),
            strictest_route: watch::Sender::new(Duration::MAX),
            trouble: ArcSwap::default(),
        }
    }

    /// The time to judge tokens by, if the sidecar can prove that it is current.
    pub fn now_if_current(&self) -> Result<Time, Refusal> {
        let uptime = self.clock.uptime();
        let until = self.current_until.load(SeqCst);
        let problem = if self.closed.load(SeqCst) {
            "the sidecar is stopping"
        } else if until == NEVER {
            "the sidecar has no snapshot from the authority yet"
        } else if uptime >= until {
            "the sidecar has been cut off from the authority for longer than max_staleness"
        } else {
            return Ok(self.clock.now().max(self.authority_time(uptime)));
        };
        Err(Reason::Unavailable.because(problem))
    }

    /// For a route that has a `max_staleness` of its own.
    pub fn require_fresh(&self, most: Duration) -> Result<(), Refusal> {
        if self
            .staleness()
            .is_some_and(|(staleness, _)| staleness < most)
        {
            return Ok(());
        }
        let problem = "the sidecar has been cut off from the authority for longer than this route's max_staleness";
        Err(Reason::Unavailable.because(problem))
    }

    /// Checks time, revocation and key withdrawal.
    pub fn check(&self, identity: &Identity, now: Time) -> Result<(), Refusal> {
        self.check_revocation(identity)?;
        // Time comes second, since the floor is raised before marks are dropped.
        self.check_time(identity, now)
    }

    pub fn check_revocation(&self, identity: &Identity) -> Result<(), Refusal> {
        // The version is read first, so a change that the look-ups miss also outdates what is
        // stored here.
        let version = self.revoked.version();
        let cleared = identity.cleared.load(SeqCst);
        if cleared != version {
            identity
                .standing
                .check_revocation(&self.keys.load(), |target| {
                    self.revoked.find_since(target, cleared)
                })?;
            identity.cleared.store(version, SeqCst);
        }
        Ok(())
    }

    /// Revocation alone, whatever has become of the token's key.
    pub fn check_log(&self, identity: &Identity) -> Result<(), Refusal> {
        identity
            .standing
            .check_log(|target| self.revoked.find(target))
    }

    pub fn check_time(&self, identity: &Identity, now: Time) -> Result<(), Refusal> {
        let above = |floor| identity.standing.check_time(now, self.leeway(), floor);
        above(self.floor.general()).or_else(|refusal| {
            self.floor
                .of_era(&identity.standing)
                .map_or(Err(refusal), above)
        })
    }

    pub fn replace_keys(&self, keys: KeySet) {
        self.leeway_millis
            .store(millis(keys.leeway()).unsigned_abs(), SeqCst);
        let old = self.keys.swap(Arc::new(keys));
        if !old.has_same_terms(&self.keys.load()) {
            self.cache.clear();
        }
        self.revoked.apply(Vec::new());
    }

    pub fn apply(&self, updates: Vec<Update>) {
        if updates
            .iter()
            .any(|update| matches!(update, Update::Reinstate(..)))
        {
            self.resolver.forget();
        }
        self.revoked.apply(updates);
    }

    pub fn revocations(&self) -> usize {
        self.revoked.len()
    }

    /// Drops the revocations of expired tokens. It goes by the authority's clock, which wrote them.
    pub fn prune(&self) {
        let cutoff = self.authority_time(self.clock.uptime()) - self.leeway();
        if let Some(latest) = self.revoked.latest_until(cutoff) {
            self.floor.raise(latest);
            self.revoked.forget(latest);
        }
    }

    /// Records a lease that was asked for at the uptime `asked_at`.
    pub fn renew(&self, asked_at: i64, granted: Duration, authority_now: Time) {
        self.authority_offset
            .store(authority_now.0.saturating_sub(self.clock.uptime()), SeqCst);
        self.current_until
            .store(asked_at.saturating_add(millis(granted)), SeqCst);
        self.proved_at.store(asked_at, SeqCst);
    }

    /// How old the proof of being current is, and how old it may get. `None` before the first.
    pub fn staleness(&self) -> Option<(Duration, Duration)> {
        let proved_at = Time(Some(self.proved_at.load(SeqCst)).filter(|uptime| *uptime != NEVER)?);
        Some((
            Time(self.clock.uptime()).since(proved_at),
            Time(self.current_until.load(SeqCst)).since(proved_at),
        ))
    }

    pub fn revision(&self) -> u64 {
        self.revision.load(SeqCst)
    }

    /// Notes how far the log has been applied, for the metrics.
    pub fn reached(&self, revision: u64) {
        self.revision.store(revision, SeqCst);
    }

    /// Refuses everything, for good.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    fn leeway(&self) -> Duration {
        Duration::from_millis(self.leeway_millis.load(SeqCst))
    }

    fn authority_time(&self, uptime: i64) -> Time {
        Time(uptime.saturating_add(self.authority_offset.load(SeqCst)))
    }
}
