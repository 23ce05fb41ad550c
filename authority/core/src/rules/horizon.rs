//! How far into the future anything that was handed out can reach.
//!
//! A replica records a profile's lifetimes, and the realm, before it issues under them. Revocations
//! are then kept long enough for the tokens of every replica, past or present, so lowering a
//! lifetime is safe. A profile that a realm has not used costs that realm nothing.

use crate::config::{Config, Profile};
use countersign_shared::clock::{Time, millis};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, time::Duration};

/// Covers a replica's clock being ahead of the database's, and a commit that takes its time.
pub const MARGIN: Duration = Duration::from_secs(60);
/// How long recorded lifetimes may be used before they are recorded again.
const TERM: Duration = Duration::from_secs(600);
/// Lifetimes that more realms than this have used count as used by all. Every call reads the list.
const MOST_REALMS: usize = 32;

/// Lifetimes that are handed out, in milliseconds. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifetimes {
    pub access: i64,
    pub session: i64,
    pub lease: i64,
    pub jwks: i64,
}

impl Lifetimes {
    /// What a replica hands out even if nobody signs in.
    pub fn of_replica(config: &Config) -> Self {
        let lease = millis(with_margin(config.max_verifier_staleness));
        Self {
            lease,
            jwks: millis(config.keys.jwks_max_age),
            ..Self::default()
        }
    }

    pub fn of_profile(profile: &Profile) -> Self {
        let access = millis(profile.access_ttl.min(profile.max_lifetime));
        Self {
            access,
            session: millis(profile.max_lifetime),
            ..Self::default()
        }
    }
}

/// How long the store holds a lease that a sidecar counts as `granted`: their clocks may run at
/// different rates.
pub fn with_margin(granted: Duration) -> Duration {
    granted + granted / 100 + Duration::from_secs(1)
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored")]
pub struct Horizon {
    uses: Vec<Use>,
    past: Past,
}

/// What matters again if the clock turns out to have been ahead. While it is right, this lengthens
/// nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Past {
    /// When the tokens, and the sessions, of all the uses that were dropped had ended.
    tokens_until: Time,
    sessions_until: Time,
    longest_session: i64,
    /// The latest time that the clock can have shown before it last went back.
    shown: Time,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Stored {
    BeforeSchema4(Vec<Use>),
    Whole { uses: Vec<Use>, past: Past },
}

impl From<Stored> for Horizon {
    fn from(stored: Stored) -> Self {
        match stored {
            Stored::BeforeSchema4(uses) => Self {
                uses,
                past: Past::default(),
            },
            Stored::Whole { uses, past } => Self { uses, past },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Use {
    #[serde(rename = "terms")]
    lifetimes: Lifetimes,
    until: Time,
    /// `None` is all.
    #[serde(default)]
    realms: Option<BTreeSet<String>>,
}

impl Use {
    /// `None` asks about any realm.
    fn concerns(&self, realm: Option<&str>) -> bool {
        self.realms
            .as_ref()
            .zip(realm)
            .is_none_or(|(realms, realm)| realms.contains(realm))
    }

    /// When the last thing that it permits ends, if that has this lifetime.
    fn end(&self, lifetime: i64) -> Time {
        Time(self.until.0.saturating_add(lifetime))
    }

    /// Whether it was recorded by a clock that has since been turned back.
    fn is_ahead_of(&self, now: Time) -> bool {
        self.until > now + TERM + MARGIN
    }

    /// The latest date that anything issued under it so far can have.
    fn last_issue(&self, now: Time) -> Time {
        if self.is_ahead_of(now) {
            self.until
        } else {
            self.until.min(now)
        }
    }
}

impl Horizon {
    pub fn permits(&self, lifetimes: Lifetimes, realm: Option<&str>, now: Time) -> bool {
        self.uses
            .iter()
            .any(|used| used.lifetimes == lifetimes && used.concerns(realm) && now < used.until)
    }

    /// With no realm, they count for all.
    pub fn adopt(&mut self, lifetimes: Lifetimes, realm: Option<&str>, now: Time) {
        let reach = |Lifetimes {
                         access,
                         session,
                         lease,
                         jwks,
                     }| access.max(session).max(lease).max(jwks);
        for dropped in self
            .uses
            .extract_if(.., |used| used.end(reach(used.lifetimes)) <= now - MARGIN)
        {
            let Lifetimes {
                access, session, ..
            } = dropped.lifetimes;
            if session > 0 {
                self.past.tokens_until = self.past.tokens_until.max(dropped.end(access));
                self.past.sessions_until = self.past.sessions_until.max(dropped.end(session));
                self.past.longest_session = self.past.longest_session.max(session);
            }
        }
        if self.uses.iter().all(|used| used.lifetimes != lifetimes) {
            self.uses.push(Use {
                lifetimes,
                until: now,
                realms: Some(BTreeSet::new()),
            });
        }
        for used in self
            .uses
            .iter_mut()
            .filter(|used| used.lifetimes == lifetimes)
        {
            used.until = used.until.max(now + TERM);
            if let (Some(realms), Some(realm)) = (&mut used.realms, realm) {
                realms.insert(realm.into());
            }
            used.realms
                .take_if(|realms| realm.is_none() || realms.len() > MOST_REALMS);
        }
    }

    /// The latest expiry of any access token issued up to `now`, in this realm or in any.
    pub fn tokens_until(&self, realm: Option<&str>, now: Time) -> Time {
        self.latest(realm, now, |lifetimes| lifetimes.access)
            .max(self.past.tokens_until)
            + MARGIN
    }

    /// The same for tokens that are known to live no longer than `lifetime`.
    pub fn tokens_of_lifetime_until(
        &self,
        lifetime: Duration,
        realm: Option<&str>,
        now: Time,
    ) -> Time {
        let by_lifetimes = self.latest(realm, now, |lifetimes| {
            lifetimes.access.min(millis(lifetime))
        });
        by_lifetimes.max(now + lifetime).max(self.past.tokens_until) + MARGIN
    }

    /// The latest expiry of any access token issued up to `now`, if all clocks agree.
    pub fn last_expiry(&self, now: Time) -> Time {
        self.latest(None, now, |lifetimes| lifetimes.access)
            .max(self.past.tokens_until)
    }

    /// The latest end of any session begun up to `now`, in this realm or in any.
    pub fn sessions_until(&self, realm: Option<&str>, now: Time) -> Time {
        self.latest(realm, now, |lifetimes| lifetimes.session)
            .max(self.past.sessions_until)
            + MARGIN
    }

    /// When every JWKS served up to `now` has left the caches.
    pub fn caches_until(&self, now: Time) -> Time {
        let ends = self
            .uses
            .iter()
            .map(|used| Time(used.until.min(now).0.saturating_add(used.lifetimes.jwks)));
        ends.fold(now, Time::max)
    }

    /// No replica has issued or swept at a later time than this, by the clock as it then was.
    pub fn latest_time(&self) -> Time {
        self.uses
            .iter()
            .map(|used| used.until)
            .max()
            .unwrap_or_default()
    }

    pub fn is_ahead_of(&self, now: Time) -> bool {
        self.uses.iter().any(|used| used.is_ahead_of(now))
    }

    /// Call it when the clock may have gone back: what was issued so far may then have any date
    /// that its use permits.
    pub fn distrust_dates(&mut self) {
        self.past.shown = self.past.shown.max(self.latest_time());
    }

    /// Forgets what was issued with a later date than `now`. The caller must see to it that all of
    /// that is refused.
    pub fn turn_back(&mut self, now: Time) {
        for used in &mut self.uses {
            used.until = used.until.min(now + TERM);
        }
        let past = &mut self.past;
        past.shown = past.shown.min(now + TERM);
        past.tokens_until = past.tokens_until.min(now);
        past.sessions_until = past
            .sessions_until
            .min(Time((now + TERM).0.saturating_add(past.longest_session)));
    }

    /// The longest that a lease could be, under any lifetimes on record.
    pub fn longest_lease(&self) -> Duration {
        Duration::from_millis(
            self.uses
                .iter()
                .map(|used| used.lifetimes.lease.unsigned_abs())
                .max()
                .unwrap_or_default(),
        )
    }

    fn latest(&self, realm: Option<&str>, now: Time, lifetime: impl Fn(Lifetimes) -> i64) -> Time {
        let uses = self
            .uses
            .iter()
            .filter(|used| used.concerns(realm) && lifetime(used.lifetimes) > 0);
        let last_issue = |used: &Use| used.last_issue(now).max(used.until.min(self.past.shown));
        uses.map(|used| Time(last_issue(used).0.saturating_add(lifetime(used.lifetimes))))
            .fold(now, Time::max)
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
            let mut horizon = Horizon::default();
            let mut now = Time(0);
            let mut last_expiry = Time(0);
            for (pause, access) in steps {
                now = Time(now.0 + pause);
                prop_assert!(horizon.tokens_until(Some("a"), now) >= last_expiry);
                let lifetimes = Lifetimes { access, session: access * 2, lease: 1, jwks: 1 };
                if !horizon.permits(lifetimes, Some("a"), now) {
                    horizon.adopt(lifetimes, Some("a"), now);
                }
                last_expiry = last_expiry.max(Time(now.0 + access));
                prop_assert!(horizon.tokens_until(Some("a"), now) >= last_expiry);
                prop_assert!(horizon.uses.len() <= 3);
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_step_of_the_clock_leaves_a_token_or_a_session_beyond_the_horizon(
            steps in prop::collection::vec(
                (prop::sample::select(vec![540_000, -300_000, 86_400_000, -86_400_000]), 0..3_i64), 1..30,
            ),
        ) {
            let mut horizon = Horizon::default();
            let mut now = Time(1 << 40);
            let mut last_expiry = Time(0);
            let mut last_end = Time(0);
            for (step, profile) in steps {
                now = Time(now.0 + step);
                if step < 0 {
                    horizon.distrust_dates();
                }
                // The first stands for a replica that only starts.
                let lifetimes = Lifetimes { access: profile * 900_000, session: profile * 3_600_000, lease: 1, jwks: 1 };
                if !horizon.permits(lifetimes, None, now) {
                    horizon.adopt(lifetimes, None, now);
                }
                if profile > 0 {
                    last_expiry = last_expiry.max(Time(now.0 + lifetimes.access));
                    last_end = last_end.max(Time(now.0 + lifetimes.session));
                }
                prop_assert!(horizon.last_expiry(now) >= last_expiry && horizon.tokens_until(None, now) >= last_expiry);
                prop_assert!(horizon.sessions_until(None, now) >= last_end);
            }
        }
    }

    #[test]
    fn a_lowered_lifetime_takes_effect_once_the_old_tokens_are_gone() {
        let lifetimes = |access| Lifetimes {
            access,
            session: access,
            lease: 1,
            jwks: 1,
        };
        let mut horizon = Horizon::default();
        horizon.adopt(lifetimes(86_400_000), None, Time(0));
        let later = Time(2 * 86_400_000);
        horizon.adopt(lifetimes(1_000), None, later);
        assert_eq!(
            horizon.tokens_until(None, later),
            Time(later.0 + 1_000) + MARGIN
        );
    }

    #[test]
    fn a_lifetime_burdens_only_the_realms_that_used_it_until_they_are_too_many_to_list() {
        let mut horizon = Horizon::default();
        let long = Lifetimes {
            access: 86_400_000,
            ..Lifetimes::default()
        };
        for realm in 0..=MOST_REALMS {
            assert_eq!(
                horizon.tokens_until(Some("other"), Time(0)),
                Time(0) + MARGIN
            );
            horizon.adopt(long, Some(&realm.to_string()), Time(0));
            assert_eq!(
                horizon.tokens_until(Some("0"), Time(0)),
                Time(long.access) + MARGIN
            );
        }
        assert_eq!(
            horizon.tokens_until(Some("other"), Time(0)),
            Time(long.access) + MARGIN
        );
    }

    #[test]
    fn a_clock_that_was_turned_back_shortens_no_entry() {
        let mut horizon = Horizon::default();
        let then = Time(86_400_000);
        horizon.adopt(
            Lifetimes {
                access: 1_000,
                ..Lifetimes::default()
            },
            None,
            then,
        );
        assert!(horizon.tokens_until(None, Time(0)) > then);
        assert!(horizon.tokens_of_lifetime_until(Duration::from_secs(1), None, Time(0)) > then);
    }
}
