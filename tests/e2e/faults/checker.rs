//! The checker finds a breach of each kind, and none in the nearest history that is allowed.

use Answer::{Done, Refused, Unknown};
use Reason::{InvalidToken, SessionExpired, TokenReused, TokenRevoked, Unavailable};
use Revocation::{Session, Subject, Token};
use countersign_shared::reason::Reason;
use countersign_tests::faults::history::{
    Answer, Event, Key, Login, Receipt, Record, Revocation, Successor,
};
use countersign_tests::faults::{Kind, Limits, check};
use std::{ops::Range, time::Duration};

const LIMITS: Limits = Limits {
    max_staleness: Duration::from_secs(100),
    refresh_grace: Duration::from_secs(10),
};

/// In seconds.
type Span = Range<u64>;

fn during(span: Span, event: Event) -> Record {
    Record {
        start: Duration::from_secs(span.start),
        end: Duration::from_secs(span.end),
        event,
    }
}

/// Of subject 0. The access token has the session's number.
fn issue(span: Span, session: usize, device: usize, stamp: u64) -> Record {
    let login = Login {
        session,
        stamp: Some(stamp),
        is_stateless: false,
        access: session,
    };
    during(
        span,
        Event::Issue {
            subject: 0,
            device,
            answer: Done(login),
        },
    )
}

/// Of session 0.
fn refresh(span: Span, generation: usize, answer: Answer<u64>) -> Record {
    let answer = answer.map(|refresh| Successor {
        refresh,
        access: 100 + span.start as usize,
    });
    during(
        span,
        Event::Refresh {
            session: 0,
            generation,
            answer,
        },
    )
}

fn revoke(span: Span, target: Revocation, revision: u64) -> Record {
    during(
        span,
        Event::Revoke {
            target,
            answer: Done(Receipt {
                revision,
                confirmed: false,
            }),
        },
    )
}

fn confirm(span: Span, target: Revocation, revision: u64) -> Record {
    during(
        span,
        Event::Revoke {
            target,
            answer: Done(Receipt {
                revision,
                confirmed: true,
            }),
        },
    )
}

fn introspect(span: Span, token: usize, answer: Answer<()>) -> Record {
    during(span, Event::Introspect { token, answer })
}

fn verify(span: Span, token: usize, answer: Answer<()>) -> Record {
    during(
        span,
        Event::Verify {
            sidecar: 0,
            token,
            answer,
        },
    )
}

fn accept(span: Span, token: usize) -> Record {
    verify(span, token, Done(()))
}

fn loss(span: Span) -> Record {
    during(span, Event::RedisLoss)
}

/// Every history starts with the login of session 0 on device 0, and is judged forwards and
/// backwards.
#[track_caller]
fn finds<const N: usize>(expected: Option<Kind>, records: [Record; N]) {
    let mut history: Vec<_> = [issue(0..1, 0, 0, 0)].into_iter().chain(records).collect();
    for _ in 0..2 {
        let found: Vec<_> = check(&history, LIMITS)
            .iter()
            .map(|breach| breach.kind)
            .collect();
        assert_eq!(found, Vec::from_iter(expected));
        history.reverse();
    }
}

#[test]
fn a_whole_life_is_clean() {
    let life = [
        accept(2..3, 0),
        refresh(4..6, 0, Done(1)),
        refresh(5..7, 0, Done(1)),
        refresh(8..9, 1, Unknown),
        refresh(10..11, 1, Done(2)),
        refresh(12..13, 0, Refused(TokenReused)),
        accept(14..15, 110),
        confirm(16..17, Subject(0), 2),
        verify(18..19, 110, Refused(TokenRevoked)),
        refresh(20..21, 2, Refused(TokenRevoked)),
        issue(22..23, 1, 0, 2),
        accept(500..501, 1),
    ];
    finds(None, life);
}

#[test]
fn only_a_loss_in_redis_may_forget_a_session() {
    let forgotten = || refresh(4..5, 0, Refused(SessionExpired));
    finds(Some(Kind::LostSession), [forgotten()]);
    finds(Some(Kind::LostSession), [forgotten(), loss(6..7)]);
    finds(None, [loss(2..3), forgotten()]);
    let later = Event::Refresh {
        session: 1,
        generation: 0,
        answer: Refused(SessionExpired),
    };
    finds(
        Some(Kind::LostSession),
        [loss(2..3), issue(4..5, 1, 1, 0), during(6..7, later)],
    );
}

#[test]
fn a_revoked_session_may_not_come_back_even_after_a_loss() {
    for target in [Session(0), Subject(0)] {
        finds(
            Some(Kind::Revived),
            [
                revoke(2..3, target, 1),
                loss(4..5),
                refresh(6..7, 0, Done(1)),
            ],
        );
        finds(None, [revoke(2..7, target, 1), refresh(6..8, 0, Done(1))]);
    }
    finds(
        Some(Kind::Revived),
        [revoke(2..3, Token(0), 1), introspect(4..5, 0, Done(()))],
    );
    finds(
        None,
        [
            revoke(2..3, Token(0), 1),
            refresh(4..5, 0, Done(1)),
            introspect(6..7, 104, Done(())),
        ],
    );
}

#[test]
fn a_revocation_of_unknown_outcome_may_land_late_but_not_be_undone() {
    let unknown = || {
        during(
            2..3,
            Event::Revoke {
                target: Session(0),
                answer: Unknown,
            },
        )
    };
    finds(
        None,
        [
            unknown(),
            introspect(200..201, 0, Done(())),
            introspect(202..203, 0, Refused(TokenRevoked)),
        ],
    );
    finds(
        Some(Kind::Revived),
        [
            unknown(),
            introspect(4..5, 0, Refused(TokenRevoked)),
            introspect(6..7, 0, Done(())),
        ],
    );
}

#[test]
fn a_displaced_session_is_dead_unless_redis_had_lost_it() {
    finds(
        Some(Kind::Revived),
        [
            issue(2..3, 1, 0, 0),
            loss(4..5),
            introspect(6..7, 0, Done(())),
        ],
    );
    finds(
        Some(Kind::AcceptedTooLate),
        [issue(2..3, 1, 0, 0), accept(104..105, 0)],
    );
    finds(
        None,
        [
            loss(2..3),
            issue(4..5, 1, 0, 0),
            introspect(6..7, 0, Done(())),
        ],
    );
    finds(None, [issue(2..3, 1, 1, 0), introspect(6..7, 0, Done(()))]);
}

#[test]
fn one_of_two_racing_logins_on_a_device_must_lose() {
    let (rival, stands) = (
        || issue(0..2, 1, 0, 0),
        |token| introspect(3..4, token, Done(())),
    );
    finds(Some(Kind::SharedDevice), [rival(), stands(0), stands(1)]);
    finds(
        None,
        [
            rival(),
            stands(0),
            introspect(3..4, 1, Refused(TokenRevoked)),
        ],
    );
    finds(None, [rival(), loss(1..2), stands(0), stands(1)]);
}

#[test]
fn a_refusal_needs_a_cause() {
    let refused = |token| verify(6..7, token, Refused(TokenRevoked));
    finds(Some(Kind::Unfounded), [loss(2..3), refused(0)]);
    finds(
        Some(Kind::Unfounded),
        [refused(0), revoke(8..9, Session(0), 1)],
    );
    finds(
        Some(Kind::Unfounded),
        [
            revoke(2..3, Subject(0), 1),
            issue(4..5, 1, 1, 1),
            refused(1),
        ],
    );
    finds(
        Some(Kind::Unfounded),
        [refresh(2..3, 0, Unknown), refused(0)],
    );
    finds(
        Some(Kind::KeyMissing),
        [verify(2..3, 0, Refused(Reason::InvalidToken))],
    );
    finds(
        None,
        [
            during(
                2..3,
                Event::Issue {
                    subject: 0,
                    device: 0,
                    answer: Unknown,
                },
            ),
            refused(0),
        ],
    );
    finds(
        None,
        [
            refresh(2..3, 0, Done(1)),
            refresh(4..5, 0, Unknown),
            verify(20..21, 0, Refused(TokenRevoked)),
        ],
    );
}

#[test]
fn revisions_follow_the_order_of_commits() {
    finds(
        Some(Kind::Rewound),
        [revoke(2..3, Token(0), 5), revoke(4..5, Session(0), 4)],
    );
    finds(
        Some(Kind::Rewound),
        [revoke(2..3, Token(0), 5), revoke(4..5, Subject(0), 5)],
    );
    finds(
        Some(Kind::Rewound),
        [revoke(2..3, Token(0), 5), issue(4..5, 1, 1, 4)],
    );
    finds(
        None,
        [
            revoke(2..4, Token(0), 5),
            revoke(3..5, Session(0), 4),
            revoke(6..7, Token(0), 5),
        ],
    );
}

#[test]
fn a_sidecar_may_not_skip_an_entry() {
    finds(
        Some(Kind::Skipped),
        [
            revoke(2..5, Token(0), 1),
            confirm(3..4, Subject(9), 2),
            accept(6..7, 0),
        ],
    );
    finds(
        None,
        [
            revoke(2..5, Token(0), 2),
            confirm(3..4, Subject(9), 1),
            accept(6..7, 0),
        ],
    );
    finds(
        Some(Kind::Skipped),
        [
            issue(2..3, 1, 0, 0),
            confirm(4..5, Subject(9), 2),
            accept(6..7, 0),
        ],
    );
    finds(
        None,
        [
            issue(2..5, 1, 0, 0),
            confirm(3..4, Subject(9), 1),
            accept(6..7, 0),
        ],
    );
}

#[test]
fn a_confirmed_target_may_not_be_accepted() {
    for target in [Token(0), Session(0), Subject(0)] {
        finds(
            Some(Kind::AcceptedAfterConfirmation),
            [confirm(2..4, target, 1), accept(5..6, 0)],
        );
        finds(None, [confirm(2..4, target, 1), accept(3..900, 0)]);
    }
    let racing = |stamp| {
        [
            confirm(2..4, Subject(0), 1),
            issue(3..5, 1, 1, stamp),
            accept(6..7, 1),
        ]
    };
    finds(Some(Kind::AcceptedAfterConfirmation), racing(0));
    finds(None, racing(1));
}

#[test]
fn a_sidecar_may_lag_by_max_staleness_and_no_more() {
    finds(
        Some(Kind::AcceptedTooLate),
        [revoke(2..3, Token(0), 1), accept(104..105, 0)],
    );
    finds(None, [revoke(2..3, Token(0), 1), accept(103..900, 0)]);
}

#[test]
fn a_sidecar_that_is_cut_off_must_stop_serving() {
    let blackout = |sidecar| during(2..200, Event::Blackout { sidecar });
    finds(
        Some(Kind::ServedWhileStale),
        [blackout(0), accept(103..104, 0)],
    );
    finds(
        None,
        [
            blackout(0),
            accept(102..104, 0),
            verify(105..106, 0, Refused(Unavailable)),
            accept(199..201, 0),
        ],
    );
    finds(None, [blackout(1), accept(103..104, 0)]);
}

#[test]
fn a_refresh_token_has_one_successor() {
    finds(
        Some(Kind::Forked),
        [refresh(2..4, 0, Done(1)), refresh(3..5, 0, Done(2))],
    );
}

#[test]
fn a_spent_token_may_work_only_if_redis_lost_its_rotation() {
    let first = || refresh(4..5, 0, Done(1));
    finds(
        Some(Kind::ReuseAccepted),
        [first(), refresh(16..17, 0, Done(1))],
    );
    finds(
        Some(Kind::ReuseAccepted),
        [
            first(),
            refresh(6..7, 1, Done(2)),
            refresh(8..9, 0, Done(1)),
        ],
    );
    finds(
        Some(Kind::ReuseAccepted),
        [loss(2..3), first(), refresh(16..17, 0, Done(1))],
    );
    finds(None, [first(), refresh(15..900, 0, Done(1))]);
    finds(None, [first(), loss(6..7), refresh(16..17, 0, Done(1))]);
    finds(
        None,
        [
            loss(2..3),
            refresh(2..3, 0, Unknown),
            first(),
            refresh(16..17, 0, Done(1)),
        ],
    );
}

#[test]
fn a_timely_retry_may_not_end_the_session() {
    finds(
        Some(Kind::RetryPunished),
        [refresh(2..30, 0, Refused(TokenReused))],
    );
    finds(
        Some(Kind::RetryPunished),
        [
            refresh(2..3, 0, Done(1)),
            refresh(4..11, 0, Refused(TokenReused)),
        ],
    );
    finds(
        None,
        [
            refresh(2..3, 0, Unknown),
            refresh(4..12, 0, Refused(TokenReused)),
        ],
    );
}

#[test]
fn reuse_ends_the_session_and_its_access_tokens() {
    let after_reuse = |read| {
        [
            refresh(2..3, 0, Done(1)),
            refresh(20..21, 0, Refused(TokenReused)),
            read,
        ]
    };
    finds(
        Some(Kind::Revived),
        after_reuse(refresh(22..23, 1, Done(2))),
    );
    finds(
        Some(Kind::AcceptedTooLate),
        after_reuse(accept(122..123, 102)),
    );
}

fn key(number: usize) -> Key {
    Key {
        algorithm: 0,
        number,
    }
}

fn under(span: Span, token: usize, number: usize) -> Record {
    during(
        span,
        Event::Under {
            token,
            key: key(number),
        },
    )
}

#[test]
fn a_revoked_key_ends_its_tokens_and_no_others() {
    let revoked = |number| confirm(2..3, Revocation::Key(key(number)), 1);
    finds(
        Some(Kind::AcceptedAfterConfirmation),
        [under(0..1, 0, 0), revoked(0), accept(4..5, 0)],
    );
    finds(
        None,
        [
            under(0..1, 0, 0),
            revoked(0),
            introspect(4..5, 0, Refused(InvalidToken)),
        ],
    );
    finds(
        Some(Kind::KeyMissing),
        [
            under(0..1, 0, 0),
            revoked(1),
            introspect(4..5, 0, Refused(InvalidToken)),
        ],
    );
}

#[test]
fn a_sidecar_may_lack_only_the_key_that_took_a_revoked_ones_place() {
    let (first, revoked) = (
        || under(0..1, 0, 0),
        || revoke(2..3, Revocation::Key(key(0)), 1),
    );
    let (later, lacked) = (
        || issue(8..9, 1, 1, 1),
        || verify(10..11, 1, Refused(InvalidToken)),
    );
    finds(
        Some(Kind::KeyMissing),
        [first(), later(), under(8..9, 1, 1), lacked()],
    );
    finds(
        None,
        [first(), revoked(), later(), under(8..9, 1, 1), lacked()],
    );
    finds(
        Some(Kind::KeyMissing),
        [
            first(),
            revoked(),
            under(5..6, 2, 1),
            later(),
            under(8..9, 1, 2),
            lacked(),
        ],
    );
}

#[test]
fn a_step_of_the_clock_lengthens_the_grace_window_only_so_far() {
    let (rotation, step) = (
        || refresh(2..3, 0, Done(1)),
        || during(4..5, Event::ClockStep),
    );
    finds(None, [rotation(), step(), refresh(20..21, 0, Done(1))]);
    finds(
        Some(Kind::ReuseAccepted),
        [rotation(), step(), refresh(30..31, 0, Done(1))],
    );
}
