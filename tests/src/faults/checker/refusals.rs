//! Every refusal needs a cause, and a stale sidecar must refuse.

use super::facts::{Facts, settled};
use super::{Breach, CLOCK_SLACK, Kind, keys, lineage};
use crate::faults::history::{Answer, Event, Record, Revocation};
use countersign_shared::reason::Reason;

/// Whether any call can have ended the session, or this token of it, by the end of `read`.
fn may_have_ended(facts: &Facts, session: usize, token: Option<usize>, read: &Record) -> bool {
    let issue = facts.sessions[&session].issue;
    let calls = facts
        .revokes_of(session, token)
        .chain(facts.rivals(session))
        .chain(facts.refreshes.get(session));
    calls
        .filter(|call| call.start <= read.end && settled(call) >= issue.start)
        .any(|call| match call.event {
            Event::Refresh {
                answer: Answer::Unknown,
                ..
            } => lineage::may_be_reuse(facts, call, read.end),
            Event::Refresh { answer, .. } => answer == Answer::Refused(Reason::TokenReused),
            _ => true,
        })
}

pub fn unfounded(facts: &Facts, record: &Record) -> Option<Breach> {
    let (session, token, reason) = match record.event {
        Event::Revoke {
            target: Revocation::Token(token),
            answer: Answer::Refused(Reason::InvalidToken),
        } => (facts.owners[&token], Some(token), Reason::InvalidToken),
        Event::Issue {
            answer: Answer::Refused(_),
            ..
        }
        | Event::Revoke {
            answer: Answer::Refused(_),
            ..
        } => {
            return Some(Kind::Unfounded.shown_by([record]));
        }
        Event::Verify {
            answer: Answer::Refused(Reason::Unavailable),
            ..
        } => return None,
        Event::Verify {
            token,
            answer: Answer::Refused(reason),
            ..
        }
        | Event::Introspect {
            token,
            answer: Answer::Refused(reason),
        } => (facts.owners[&token], Some(token), reason),
        Event::Refresh {
            session,
            answer: Answer::Refused(reason),
            ..
        } => (session, None, reason),
        _ => return None,
    };
    let issue = facts.sessions[&session].issue;
    let (has_cause, kind) = match (reason, token) {
        (Reason::TokenRevoked, _) => (
            may_have_ended(facts, session, token, record),
            Kind::Unfounded,
        ),
        (Reason::InvalidToken, Some(token)) => {
            let may_lag =
                matches!(record.event, Event::Verify { .. }) && keys::may_be_hurried(facts, token);
            (
                may_lag || keys::may_be_revoked(facts, token, record),
                Kind::KeyMissing,
            )
        }
        (Reason::TokenReused, None) => (
            lineage::may_be_reuse(facts, record, record.end),
            Kind::RetryPunished,
        ),
        // Nothing expires within a run, but a login clears away the rows that a subject's
        // revocation left.
        (Reason::SessionExpired, None) => (
            facts.may_be_lost(issue, record) || may_have_ended(facts, session, None, record),
            Kind::LostSession,
        ),
        _ => (false, Kind::Unfounded),
    };
    (!has_cause).then(|| kind.shown_by([record, issue]))
}

pub fn served_while_stale(facts: &Facts, record: &Record) -> Option<Breach> {
    let Event::Verify {
        sidecar, answer, ..
    } = record.event
    else {
        return None;
    };
    if matches!(
        answer,
        Answer::Unknown | Answer::Refused(Reason::Unavailable)
    ) {
        return None;
    }
    let lease = facts.limits.max_staleness + CLOCK_SLACK;
    let blackout = facts
        .blackouts
        .get(sidecar)
        .find(|out| out.start + lease < record.start && record.end < out.end)?;
    Some(Kind::ServedWhileStale.shown_by([record, blackout]))
}
