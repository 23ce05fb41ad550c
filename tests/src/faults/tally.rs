//! Counts of what a history holds.

use super::formats;
use super::history::{Answer, Event, Record};
use std::{collections::BTreeMap, fmt};

pub const CONFIRMED: &str = "Revoke: confirmed";
/// A run goes on until it has [`ENOUGH`] of each of these, so that it cannot pass by doing nothing.
pub const WORK: [&str; 9] = [
    CONFIRMED,
    "Issue: done",
    "Refresh: done",
    "Refresh: TOKEN_REUSED",
    "Refresh: TOKEN_REVOKED",
    "Introspect: done",
    "Introspect: TOKEN_REVOKED",
    "Verify: done",
    "Verify: TOKEN_REVOKED",
];
pub const ENOUGH: usize = 10;

#[derive(Default)]
pub struct Tally {
    calls: BTreeMap<String, usize>,
    faults: BTreeMap<String, usize>,
    logins: BTreeMap<String, usize>,
}

fn outcome<T>(answer: Answer<T>) -> &'static str {
    match answer {
        Answer::Done(_) => "done",
        Answer::Refused(reason) => reason.as_str(),
        Answer::Unknown => "unknown",
    }
}

impl Tally {
    pub fn of(history: &[Record]) -> Self {
        let mut tally = Self::default();
        history.iter().for_each(|record| tally.add(record.event));
        tally
    }

    pub fn add(&mut self, event: Event) {
        if let Event::Issue {
            subject,
            answer: Answer::Done(_),
            ..
        } = event
        {
            *self
                .logins
                .entry(formats::of(subject).profile.into())
                .or_default() += 1;
        }
        let (call, outcome) = match event {
            Event::Issue { answer, .. } => ("Issue", outcome(answer)),
            Event::Refresh { answer, .. } => ("Refresh", outcome(answer)),
            Event::Revoke {
                answer: Answer::Done(receipt),
                ..
            } if receipt.confirmed => ("Revoke", "confirmed"),
            Event::Revoke { answer, .. } => ("Revoke", outcome(answer)),
            Event::Introspect { answer, .. } => ("Introspect", outcome(answer)),
            Event::Verify { answer, .. } => ("Verify", outcome(answer)),
            Event::Fault { fault, .. } => {
                return *self.faults.entry(format!("{fault:?}")).or_default() += 1;
            }
            Event::Blackout { .. } | Event::RedisLoss | Event::Under { .. } | Event::ClockStep => {
                return;
            }
        };
        *self.calls.entry(format!("{call}: {outcome}")).or_default() += 1;
    }

    /// By a name such as `Refresh: done`, a fault's or a profile's.
    pub fn get(&self, name: &str) -> usize {
        [&self.calls, &self.faults, &self.logins]
            .into_iter()
            .find_map(|counts| counts.get(name))
            .copied()
            .unwrap_or(0)
    }

    pub fn operations(&self) -> usize {
        self.calls.values().sum()
    }

    pub fn faults(&self) -> usize {
        self.faults.values().sum()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (title, counts) in [
            ("faults", &self.faults),
            ("operations", &self.calls),
            ("logins", &self.logins),
        ] {
            writeln!(f, "{:>8} {title}", counts.values().sum::<usize>())?;
            counts
                .iter()
                .try_for_each(|(name, count)| writeln!(f, "{count:>12} {name}"))?;
        }
        Ok(())
    }
}
