//! How far into the future anything that was handed out can reach.
//!
//! A replica records its terms before it issues under them. Revocations are then kept long enough for the tokens of
//! every replica, past or present, so lowering a lifetime is safe.

use crate::config::Config;
use countersign_shared::clock::{Time, millis};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Covers a replica's clock being ahead of the database's, and a commit that takes its time.
pub const MARGIN: Duration = Duration::from_secs(60);
/// How long recorded terms may be used before they are recorded again.
const TERM: Duration = Duration::from_secs(600);

/// The longest lifetimes that one configuration hands out, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub access: i64,
    pub session: i64,
    pub lease: i64,
    pub jwks: i64,
}

impl Terms {
    pub fn of(config: &Config) -> Self {
        let profiles = || config.profiles.values();
        Self {
            access: millis(
                profiles().map(|profile| profile.access_ttl.min(profile.max_lifetime)).max().unwrap_or_default(),
            ),
            session: millis(profiles().map(|profile| profile.max_lifetime).max().unwrap_or_default()),
            jwks: millis(config.keys.jwks_max_age),
            lease: millis(with_margin(config.max_verifier_staleness)),
        }
    }
}

/// How long the store holds a lease that a sidecar counts as `granted`: their clocks may run at different rates.
pub fn with_margin(granted: Duration) -> Duration {
    granted + granted / 100 + Duration::from_secs(1)
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Horizon(Vec<Use>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Use {
    terms: Terms,
    until: Time,
}

impl Horizon {
    pub fn permits(&self, terms: Terms, now: Time) -> bool {
        self.0.iter().any(|used| used.terms == terms && now < used.until)
    }

    pub fn adopt(&mut self, terms: Terms, now: Time) {
        let reach = |Terms { access, session, lease, jwks }| access.max(session).max(lease).max(jwks);
        let earlier = self.0.iter().filter(|used| used.terms == terms).map(|used| used.until).max();
        self.0
            .retain(|used| used.terms != terms && now - MARGIN < Time(used.until.0.saturating_add(reach(used.terms))));
        self.0.push(Use { terms, until: (now + TERM).max(earlier.unwrap_or_default()) });
    }

    /// The latest expiry of any access token issued up to `now`.
    pub fn tokens_until(&self, now: Time) -> Time {
        self.last_expiry(now) + MARGIN
    }

    /// The same, if all clocks agree.
    pub fn last_expiry(&self, now: Time) -> Time {
        self.latest(now, |terms| terms.access)
    }

    /// The latest end of any session begun up to `now`.
    pub fn sessions_until(&self, now: Time) -> Time {
        self.latest(now, |terms| terms.session) + MARGIN
    }

    /// When every JWKS served up to `now` has left the caches.
    pub fn caches_until(&self, now: Time) -> Time {
        self.latest(now, |terms| terms.jwks)
    }

    /// The longest that a lease could be, under any terms on record.
    pub fn longest_lease(&self) -> Duration {
        Duration::from_millis(self.0.iter().map(|used| used.terms.lease.unsigned_abs()).max().unwrap_or_default())
    }

    fn latest(&self, now: Time, lifetime: impl Fn(Terms) -> i64) -> Time {
        let ends = self.0.iter().map(|used| Time(used.until.min(now).0.saturating_add(lifetime(used.terms))));
        ends.fold(now, Time::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_change_of_settings_leaves_a_token_beyond_the_horizon(
            steps in prop::collection::vec((0..2_000_000_i64, prop::sample::select(vec![1_000, 900_000, 86_400_000])), 1..30),
        ) {
            let (mut horizon, mut now, mut last_expiry) = (Horizon::default(), Time(0), Time(0));
            for (pause, access) in steps {
                now = Time(now.0 + pause);
                prop_assert!(horizon.tokens_until(now) >= last_expiry);
                let terms = Terms { access, session: access * 2, lease: 1, jwks: 1 };
                if !horizon.permits(terms, now) {
                    horizon.adopt(terms, now);
                }
                last_expiry = last_expiry.max(Time(now.0 + access));
                prop_assert!(horizon.tokens_until(now) >= last_expiry);
                prop_assert!(horizon.0.len() <= 3);
            }
        }
    }

    #[test]
    fn a_lowered_lifetime_takes_effect_once_the_old_tokens_are_gone() {
        let terms = |access| Terms { access, session: access, lease: 1, jwks: 1 };
        let mut horizon = Horizon::default();
        horizon.adopt(terms(86_400_000), Time(0));
        let later = Time(2 * 86_400_000);
        horizon.adopt(terms(1_000), later);
        assert_eq!(horizon.tokens_until(later), Time(later.0 + 1_000) + MARGIN);
    }
}
