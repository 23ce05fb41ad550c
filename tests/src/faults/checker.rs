//! Judges a history against guarantees 2 to 7.
//!
//! A rule may rest on one call having ended before another began, or on at least so much time
//! having passed. None rests on anything being quick, so no delay can make a correct cluster look
//! wrong.

mod facts;
mod keys;
mod lineage;
mod refusals;
mod revocations;

use super::history::Record;
use facts::Facts;
use std::{fmt, time::Duration};

/// The programs count in milliseconds, on other clocks than the history's.
const CLOCK_SLACK: Duration = Duration::from_millis(50);

/// The settings that the guarantees refer to.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_staleness: Duration,
    pub refresh_grace: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The authority no longer knew a session that it had issued.
    LostSession,
    /// The authority honoured what had been revoked, displaced or ended by reuse.
    Revived,
    /// Two racing logins on one device both stood.
    SharedDevice,
    /// A refusal that no call can have caused.
    Unfounded,
    /// A revision or stamp fell behind one that had been acknowledged.
    Rewound,
    /// A sidecar lacked an entry although a later one had been confirmed.
    Skipped,
    AcceptedAfterConfirmation,
    /// A sidecar lacked an entry that was older than `max_staleness`.
    AcceptedTooLate,
    /// A sidecar gave a verdict after `max_staleness` of a blackout.
    ServedWhileStale,
    /// One refresh token had two successors.
    Forked,
    ReuseAccepted,
    /// A first use, a race or a timely retry was taken for reuse.
    RetryPunished,
    /// A token's key was not known where it was needed, and no `RevokeKey` explains that.
    KeyMissing,
}

impl Kind {
    pub fn guarantee(self) -> &'static str {
        match self {
            Self::LostSession | Self::Revived | Self::SharedDevice | Self::Unfounded => {
                "2, Durable"
            }
            Self::Rewound | Self::Skipped => "3, Ordered",
            Self::AcceptedAfterConfirmation => "4, Confirmed",
            Self::AcceptedTooLate | Self::ServedWhileStale => "5, Bounded",
            Self::Forked | Self::ReuseAccepted | Self::RetryPunished => "6, One lineage",
            Self::KeyMissing => "7, Seamless rotation",
        }
    }
}

#[derive(Debug)]
pub struct Breach {
    pub kind: Kind,
    /// The record that is wrong, then any that shows it to be.
    pub evidence: Vec<Record>,
}

impl Kind {
    fn shown_by<const N: usize>(self, evidence: [&Record; N]) -> Breach {
        Breach {
            kind: self,
            evidence: evidence.map(Record::clone).into(),
        }
    }
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?} (guarantee {})", self.kind, self.kind.guarantee())?;
        self.evidence
            .iter()
            .try_for_each(|record| writeln!(f, "    {record:?}"))
    }
}

/// The records may be in any order.
pub fn check(history: &[Record], limits: Limits) -> Vec<Breach> {
    let facts = Facts::gather(history, limits);
    let rules = [
        revocations::revived,
        revocations::shared_device,
        revocations::rewound,
        revocations::accepted,
        refusals::unfounded,
        refusals::served_while_stale,
        lineage::forked,
        lineage::reuse_accepted,
    ];
    history
        .iter()
        .flat_map(|record| rules.map(|rule| rule(&facts, record)))
        .flatten()
        .collect()
}
