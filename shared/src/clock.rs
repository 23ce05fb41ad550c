//! Time as a value that is passed in, so that tests move it rather than sleep.

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fmt, ops};

/// Milliseconds since the Unix epoch. Arithmetic saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Time(pub i64);

impl Time {
    pub const MAX: Self = Self(i64::MAX);

    pub fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// Whole seconds, rounded down.
    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

/// A duration in whole milliseconds, saturating.
pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl ops::Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl ops::Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const END_OF_YEAR_9999: i64 = 253_402_300_799;
        let seconds = self.seconds().clamp(0, END_OF_YEAR_9999).unsigned_abs();
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).fmt(f)
    }
}

/// The system's clock, or one that stands still until it is moved.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<AtomicI64>>);

impl Clock {
    pub fn system() -> Self {
        Self(None)
    }

    pub fn frozen(at: Time) -> Self {
        Self(Some(Arc::new(AtomicI64::new(at.0))))
    }

    pub fn is_frozen(&self) -> bool {
        self.0.is_some()
    }

    /// Moves a frozen clock and its clones. The system's clock is left alone.
    pub fn advance(&self, by: Duration) {
        if let Some(frozen) = &self.0 {
            frozen.fetch_add(millis(by), Ordering::SeqCst);
        }
    }

    pub fn now(&self) -> Time {
        // Through the C library, so that the tests can give a whole process a wrong clock.
        let system = || {
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, millis)
        };
        Time(self.frozen_at().unwrap_or_else(system))
    }

    /// Milliseconds on a clock that nobody can set and that keeps running while the machine is
    /// suspended.
    pub fn uptime(&self) -> i64 {
        #[cfg(any(target_os = "linux", target_os = "android"))]
        const STEADY: ClockId = ClockId::Boottime;
        #[cfg(not(any(target_os = "linux", target_os = "android")))]
        const STEADY: ClockId = ClockId::Monotonic;
        self.frozen_at().unwrap_or_else(|| {
            let time = clock_gettime(STEADY);
            time.tv_sec * 1000 + time.tv_nsec / 1_000_000
        })
    }

    fn frozen_at(&self) -> Option<i64> {
        self.0.as_ref().map(|frozen| frozen.load(Ordering::SeqCst))
    }
}
