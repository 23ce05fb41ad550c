//! What has ended stays ended: at the authority at once, and at a sidecar once it must know.

use super::facts::{Facts, receipt};
use super::{Breach, CLOCK_SLACK, Kind};
use crate::faults::history::{Answer, Event, Record, Revocation};
use countersign_shared::reason::Reason;

/// The calls that ended before `read` began, and prove that the log then refused the session or
/// this token of it.
fn endings<'a>(
    facts: &Facts<'a>,
    session: usize,
    token: Option<usize>,
    read: &Record,
) -> Vec<&'a Record> {
    let own = &facts.sessions[&session];
    let calls = facts
        .revokes_of(session, token)
        .chain(facts.rivals(session))
        .chain(facts.refreshes.get(session));
    let proves = |call: &&Record| match call.event {
        Event::Revoke {
            target: Revocation::Subject(_),
            answer: Answer::Done(receipt),
        } => own.stamp.is_some_and(|stamp| stamp < receipt.revision) || own.issue.end < call.start,
        Event::Revoke {
            answer: Answer::Done(_),
            ..
        } => true,
        // A login cannot displace a session that Redis has forgotten.
        Event::Issue {
            answer: Answer::Done(_),
            ..
        } => own.issue.end < call.start && !facts.may_be_lost(own.issue, call),
        Event::Refresh {
            answer: Answer::Refused(Reason::TokenReused | Reason::TokenRevoked),
            ..
        } => true,
        Event::Introspect {
            token: asked,
            answer: Answer::Refused(Reason::TokenRevoked),
        } => token == Some(asked),
        _ => false,
    };
    calls
        .chain(facts.introspections.get(session))
        .filter(|call| call.end < read.start)
        .filter(proves)
        .collect()
}

/// The session, and the access token if any, that the authority honoured in this call.
fn honoured(facts: &Facts, record: &Record) -> Option<(usize, Option<usize>)> {
    match record.event {
        Event::Refresh {
            session,
            answer: Answer::Done(_),
            ..
        } => Some((session, None)),
        Event::Introspect {
            token,
            answer: Answer::Done(()),
        } => Some((facts.owners[&token], Some(token))),
        _ => None,
    }
}

pub fn revived(facts: &Facts, record: &Record) -> Option<Breach> {
    let (session, token) = honoured(facts, record)?;
    Some(Kind::Revived.shown_by([record, endings(facts, session, token, record).first()?]))
}

/// Of two logins that overlap either may win, but once both have been answered only one may stand.
pub fn shared_device(facts: &Facts, record: &Record) -> Option<Breach> {
    let Event::Issue {
        answer: Answer::Done(login),
        ..
    } = record.event
    else {
        return None;
    };
    facts.rivals(login.session).find_map(|rival| {
        let Event::Issue {
            answer: Answer::Done(other),
            ..
        } = rival.event
        else {
            return None;
        };
        let overlaps = record.start <= rival.end && rival.start <= record.end;
        let is_excused = facts.may_be_lost(record, rival) || facts.may_be_lost(rival, record);
        if !overlaps || is_excused || other.session > login.session {
            return None;
        }
        let stands = |session| {
            let mut reads = facts
                .refreshes
                .get(session)
                .chain(facts.introspections.get(session));
            reads.find(|read| {
                read.start > record.end.max(rival.end) && honoured(facts, read).is_some()
            })
        };
        Some(Kind::SharedDevice.shown_by([
            record,
            rival,
            stands(login.session)?,
            stands(other.session)?,
        ]))
    })
}

pub fn rewound(facts: &Facts, record: &Record) -> Option<Breach> {
    let (head, earlier) = facts.acknowledged.before(record.start)?;
    let is_behind = match record.event {
        // Only this kind is sure to write a new entry.
        Event::Revoke {
            target: Revocation::Subject(_),
            answer: Answer::Done(receipt),
        } => receipt.revision <= head,
        Event::Revoke {
            answer: Answer::Done(receipt),
            ..
        } => receipt.revision < head,
        Event::Issue {
            answer: Answer::Done(login),
            ..
        } => login.stamp.is_some_and(|stamp| stamp < head),
        _ => false,
    };
    is_behind.then(|| Kind::Rewound.shown_by([record, earlier]))
}

/// A sidecar's acceptance is judged by the most direct promise that it breaks.
pub fn accepted(facts: &Facts, record: &Record) -> Option<Breach> {
    let Event::Verify {
        token,
        answer: Answer::Done(()),
        ..
    } = record.event
    else {
        return None;
    };
    let endings = endings(facts, facts.owners[&token], Some(token), record);
    let confirmed = |ending: &&Record| {
        receipt(ending)?
            .confirmed
            .then(|| Kind::AcceptedAfterConfirmation.shown_by([record, ending]))
    };
    let skipped = |ending: &&Record| {
        let later = match receipt(ending) {
            Some(own) => {
                facts
                    .confirmed
                    .before(record.start)
                    .filter(|(revision, _)| *revision >= own.revision)?
                    .1
            }
            None => {
                facts
                    .confirmed_since
                    .before(record.start)
                    .filter(|(start, _)| *start > ending.end)?
                    .1
            }
        };
        Some(Kind::Skipped.shown_by([record, ending, later]))
    };
    let overdue = |ending: &&Record| {
        let is_overdue = ending.end + facts.limits.max_staleness + CLOCK_SLACK < record.start;
        is_overdue.then(|| Kind::AcceptedTooLate.shown_by([record, ending]))
    };
    let endings = || endings.iter();
    endings()
        .find_map(confirmed)
        .or_else(|| endings().find_map(skipped))
        .or_else(|| endings().find_map(overdue))
}
