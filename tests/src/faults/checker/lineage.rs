//! A session has one live refresh token, unless it is stateless.

use super::facts::{Facts, settled};
use super::{Breach, CLOCK_SLACK, Kind};
use crate::faults::history::{Answer, Event, Record};
use std::time::Duration;

/// The size of a clock's step is known only to within the time that a read took, and the doubt
/// lengthens the window.
const AFTER_A_STEP: Duration = Duration::from_secs(15);

/// Whether the token of this refresh can have been spent by the time `by`.
pub fn may_be_reuse(facts: &Facts, record: &Record, by: Duration) -> bool {
    let Event::Refresh {
        session,
        generation: own,
        ..
    } = record.event
    else {
        return false;
    };
    let mut others = facts
        .refreshes
        .get(session)
        .filter(|other| !std::ptr::eq(*other, record) && other.start <= by);
    others.any(|other| match other.event {
        Event::Refresh {
            generation,
            answer: Answer::Done(_) | Answer::Unknown,
            ..
        } => {
            generation > own
                || (generation == own
                    && other.start + facts.limits.refresh_grace <= by + CLOCK_SLACK)
        }
        _ => false,
    })
}

/// Successors are derived, not stored, so not even a loss in Redis excuses two.
pub fn forked(facts: &Facts, record: &Record) -> Option<Breach> {
    let Event::Refresh {
        session,
        generation: own,
        answer: Answer::Done(next),
    } = record.event
    else {
        return None;
    };
    if facts.sessions[&session].is_stateless {
        return None;
    }
    let other = facts
        .refreshes
        .get(session)
        .take_while(|other| !std::ptr::eq(*other, record))
        .find(|other| {
            matches!(other.event, Event::Refresh { generation, answer: Answer::Done(theirs), .. }
            if generation == own && theirs.refresh != next.refresh)
        })?;
    Some(Kind::Forked.shown_by([record, other]))
}

pub fn reuse_accepted(facts: &Facts, record: &Record) -> Option<Breach> {
    let Event::Refresh {
        session,
        generation: own,
        answer: Answer::Done(_),
    } = record.event
    else {
        return None;
    };
    if facts.sessions[&session].is_stateless {
        return None;
    }
    let window = |rotation: &Record| {
        let has_stepped = facts
            .clock_steps
            .iter()
            .any(|step| rotation.start <= step.end && step.start <= record.end);
        facts.limits.refresh_grace
            + if has_stepped {
                AFTER_A_STEP
            } else {
                CLOCK_SLACK
            }
    };
    let spends = |rotation: &&Record| match rotation.event {
        Event::Refresh {
            generation,
            answer: Answer::Done(_),
            ..
        } if generation >= own => {
            let grace = if generation == own {
                window(rotation)
            } else {
                Duration::ZERO
            };
            rotation.end + grace < record.start
        }
        _ => false,
    };
    let stands = |rotation: &&Record| !may_be_undone(facts, session, rotation, record);
    Some(Kind::ReuseAccepted.shown_by([
        record,
        facts.refreshes.get(session).filter(spends).find(stands)?,
    ]))
}

/// Redis may lose a rotation itself. So may a refresh that read the old master and writes, late, to
/// the new one.
fn may_be_undone(facts: &Facts, session: usize, rotation: &Record, read: &Record) -> bool {
    let straddles =
        |late: &Record| settled(late) >= rotation.start && facts.may_be_lost(late, read);
    facts.may_be_lost(rotation, read) || facts.refreshes.get(session).any(straddles)
}
