//! Whether the clocks can be trusted.
//!
//! Two things go by the store's clock, and each has its own defence.
//!
//! Leases need only that it runs steadily: after a step forward they would seem to have run out,
//! and a revocation would be confirmed too soon. So each replica checks every reading against its
//! own uptime, which nobody can set. The first to see a step records it in the ledger's
//! [`LeaseClock`], and nobody judges a lease by a reading until it has been. The time of leases
//! thus never jumps forward. It may jump back, which only makes them last longer.
//!
//! Tokens and sweeps need the time to be right. The database's clock must agree with this
//! replica's, and this replica's with the uptime that has passed since all was last in order.
//! Otherwise there is [`Skew`].

use countersign_shared::clock::{Time, millis};
use serde::{Deserialize, Serialize};
use std::{fmt, time::Duration};

/// How far two clocks may differ. Half of the margin that entries are kept with.
pub const TOLERANCE: Duration = Duration::from_secs(30);
/// The least step that is corrected, in milliseconds. The margin of a lease covers smaller ones.
pub const LEAST_STEP: f64 = 250.0;
/// Looks at the clock that are closer than this, in milliseconds, are taken to miss no step that is
/// later undone.
const CLOSE_WATCH: i64 = 1000;
/// How much faster or slower than another a healthy clock may run. Four times what NTP allows.
const DRIFT: f64 = 0.002;

/// The sums of the steps that the store's clock has taken, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LeaseClock {
    forward: i64,
    back: i64,
}

impl LeaseClock {
    /// The time that leases are stored in, for a time of the store's clock.
    pub fn lease_time(self, store: Time) -> Time {
        Time(store.0.saturating_sub(self.forward))
    }

    /// The inverse of [`Self::lease_time`].
    pub fn store_time(self, lease: Time) -> Time {
        Time(lease.0.saturating_add(self.forward))
    }

    /// `step` is negative for one back.
    pub fn record(&mut self, step: i64) {
        if step > 0 {
            self.forward = self.forward.saturating_add(step);
        } else {
            self.back = self.back.saturating_sub(step);
        }
    }

    /// The store's clock with every recorded step taken out.
    pub fn steady_time(self, store: Time) -> i64 {
        self.lease_time(store).0.saturating_add(self.back)
    }
}

/// One look at the store's clock.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// `None` if the store has no clock but this replica's.
    pub store: Option<Time>,
    /// This replica's clock, when the answer came.
    pub own: Time,
    /// Its uptime before it asked, and when the answer came.
    pub asked: i64,
    pub answered: i64,
}

impl Reading {
    pub fn store_time(&self) -> Time {
        self.store.unwrap_or(self.own)
    }
}

/// What a reading says of the clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clocks {
    /// In milliseconds, how far the store's clock is ahead of this replica's or, if both have
    /// jumped, by how much.
    pub difference: i64,
    pub skew: Option<Skew>,
    /// The time to tell sidecars: this replica's or, during skew, the earliest that any clock
    /// shows.
    pub earliest: Time,
    /// The time to date revocations by: the store's or, during skew, the latest.
    pub latest: Time,
    /// Unless they have agreed at some time, a step may have come before this replica was there to
    /// see it.
    pub have_agreed: bool,
}

/// Clocks that differ too much. The number is [`Clocks::difference`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Skew {
    FromDatabase(i64),
    Stepped(i64),
}

impl fmt::Display for Skew {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::FromDatabase(difference) | Self::Stepped(difference)) = *self;
        let size = humantime::format_duration(Duration::from_secs(
            (difference.unsigned_abs() + 500) / 1000,
        ));
        match self {
            Self::FromDatabase(_) => {
                let side = if difference > 0 { "behind" } else { "ahead of" };
                write!(
                    f,
                    "this replica's clock is {size} {side} the database's; set whichever is wrong"
                )
            }
            Self::Stepped(_) => {
                let way = if difference > 0 { "forward" } else { "back" };
                write!(
                    f,
                    "the clock has jumped {size} {way}; set it again or, if it is right now, restart the authority"
                )
            }
        }
    }
}

/// Where the steady time less the uptime must lie, going by the readings so far.
#[derive(Clone, Copy, Debug)]
struct Expectation {
    least: f64,
    most: f64,
    uptime: i64,
    /// [`LeaseClock::forward`] at the last reading that fitted.
    forward: i64,
}

/// One replica's memory of the clocks.
#[derive(Debug, Default)]
pub struct ClockWatch {
    expected: Option<Expectation>,
    /// The time less the uptime, when the clocks last agreed.
    agreed: Option<i64>,
}

impl ClockWatch {
    /// The step that this reading shows and `recorded` lacks, in milliseconds. It errs towards
    /// longer leases.
    pub fn unrecorded_step(&mut self, reading: Reading, recorded: LeaseClock) -> Option<i64> {
        let steady = recorded.steady_time(reading.store_time());
        let seen = Expectation {
            least: steady.saturating_sub(reading.answered) as f64,
            most: steady.saturating_sub(reading.asked) as f64,
            uptime: reading.answered,
            forward: recorded.forward,
        };
        let expected = self.expected.get_or_insert(seen);
        let unwatched = (seen.uptime - expected.uptime).max(0);
        let drift = DRIFT * unwatched as f64;
        expected.least -= drift;
        expected.most += drift;
        expected.uptime = expected.uptime.max(seen.uptime);
        if unwatched >= CLOSE_WATCH {
            // What others took out meanwhile may have been a real step, which has since been
            // undone.
            expected.forward = seen.forward;
        }

        let is_ahead = seen.least > expected.most + LEAST_STEP;
        let is_behind = seen.most < expected.least - LEAST_STEP;
        if is_behind && seen.forward > expected.forward {
            // Another replica has taken out more than this one saw, as one whose machine was paused
            // does.
            *expected = seen;
        } else if is_ahead || is_behind {
            return Some((seen.most - expected.least) as i64);
        } else {
            expected.least = seen.least.clamp(expected.least, expected.most);
            expected.most = seen.most.clamp(expected.least, expected.most);
            expected.forward = seen.forward;
        }
        None
    }

    pub fn compare(&mut self, reading: Reading) -> Clocks {
        let Reading {
            own,
            asked,
            answered,
            ..
        } = reading;
        let store = reading.store_time();
        let by_uptime = self
            .agreed
            .map_or(own, |offset| Time(answered.saturating_add(offset)));
        // The store's clock was read at some moment of the call.
        let at_the_start = own.0.saturating_sub((answered - asked).max(0));
        let from_database = store.0.saturating_sub(store.0.clamp(at_the_start, own.0));
        let stepped = own.0.saturating_sub(by_uptime.0);
        let is_too_much = |difference: i64| difference.saturating_abs() > millis(TOLERANCE);
        let (difference, skew) = if is_too_much(from_database) {
            (from_database, Skew::FromDatabase(from_database))
        } else if is_too_much(stepped) {
            (stepped, Skew::Stepped(stepped))
        } else {
            self.agreed = Some(own.0.saturating_sub(answered));
            return Clocks {
                difference: from_database,
                skew: None,
                earliest: own,
                latest: store,
                have_agreed: true,
            };
        };
        Clocks {
            difference,
            skew: Some(skew),
            earliest: store.min(own).min(by_uptime),
            latest: store.max(own).max(by_uptime),
            have_agreed: self.agreed.is_some(),
        }
    }
}

#[cfg(test)]
mod tests;
