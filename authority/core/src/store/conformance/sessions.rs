//! Cases for sessions.

use super::Subject;
use crate::model::{Group, NewEntry, Origin, Session};
use crate::store::{Change, Error, SessionWrite};
use countersign_shared::{clock::Clock, ids::SessionId, revocation::Target};
use futures_util::future::join_all;
use std::time::Duration;

fn session(n: u8, subject: &str, device: &str) -> Session {
    let expires_at = Clock::system().now() + Duration::from_secs(600);
    let origin = Origin {
        device_id: device.into(),
        ..Origin::default()
    };
    let id = SessionId([n; 16]);
    let realm = "realm".into();
    let subject = subject.into();
    Session {
        id,
        version: 1,
        realm,
        subject,
        origin,
        expires_at,
        ends_at: expires_at,
        ..Session::default()
    }
}

fn writing(sessions: impl IntoIterator<Item = SessionWrite>) -> Change {
    Change {
        sessions: sessions.into_iter().collect(),
        ..Change::default()
    }
}

pub async fn a_session_reads_back_whole(Subject { sessions, .. }: &Subject) {
    let mut odd = session(1, "č\r\n'\"%", "\u{1f4f1}");
    odd.claims =
        serde_json::from_str(r#"{"nul": "\u0000", "n": 9007199254740991, "x": 0.1, "none": []}"#)
            .unwrap();
    odd.stamp = u64::MAX >> 11;
    odd.origin.ip = "::1".parse().ok();
    sessions
        .apply(writing([SessionWrite::Insert(odd.clone())]))
        .await
        .unwrap();
    assert_eq!(sessions.session(odd.id).await.unwrap(), Some(odd));
    assert_eq!(sessions.session(SessionId([2; 16])).await.unwrap(), None);
}

pub async fn one_of_many_racing_updates_wins(Subject { sessions, .. }: &Subject) {
    let first = session(1, "a", "");
    sessions
        .apply(writing([SessionWrite::Insert(first.clone())]))
        .await
        .unwrap();
    let update = |generation| {
        writing([SessionWrite::Update(Session {
            version: 2,
            generation,
            ..first.clone()
        })])
    };
    let outcomes = join_all((0..50).map(|generation| sessions.apply(update(generation)))).await;
    assert_eq!(
        outcomes
            .iter()
            .filter(|outcome| matches!(outcome, Err(Error::Conflict)))
            .count(),
        49
    );
    let winner = outcomes.iter().position(Result::is_ok).unwrap();
    assert_eq!(
        sessions
            .session(first.id)
            .await
            .unwrap()
            .unwrap()
            .generation,
        winner as u64
    );
}

pub async fn a_conflict_writes_nothing(
    Subject {
        store, sessions, ..
    }: &Subject,
) {
    let new = session(1, "a", "");
    let missing = Session {
        version: 2,
        ..session(2, "a", "")
    };
    let mut change = writing([
        SessionWrite::Insert(new.clone()),
        SessionWrite::Update(missing),
    ]);
    change.entries.push(NewEntry::subject(new.subject_target()));
    assert!(matches!(sessions.apply(change).await, Err(Error::Conflict)));
    assert_eq!(
        sessions
            .group(&Group::Subject(new.subject_target()), None, 9)
            .await
            .unwrap(),
        []
    );
    assert_eq!(store.head().await.unwrap().ledger.head.revision, 0);
}

pub async fn groups_list_their_members_in_pages(Subject { sessions, .. }: &Subject) {
    let all = [
        session(4, "a", "x"),
        session(1, "a", "y"),
        session(3, "b", "x"),
        session(2, "a", ""),
    ];
    let elsewhere = Session {
        realm: "other".into(),
        ..session(5, "a", "x")
    };
    sessions
        .apply(writing(
            all.into_iter().chain([elsewhere]).map(SessionWrite::Insert),
        ))
        .await
        .unwrap();
    let list = async |group, after: Option<u8>, limit| {
        let page = sessions
            .group(&group, after.map(|n| SessionId([n; 16])), limit)
            .await
            .unwrap();
        page.iter()
            .map(|session| session.id.0[0])
            .collect::<Vec<_>>()
    };
    let subject = Target::subject("realm", "a");
    let device = Target::device("realm", "x");
    assert_eq!(list(Group::Subject(subject), None, 2).await, [1, 2]);
    assert_eq!(list(Group::Subject(subject), Some(2), 2).await, [4]);
    assert_eq!(list(Group::Device(device), None, 9).await, [3, 4]);
    assert_eq!(list(Group::Holder { device, subject }, None, 9).await, [4]);
}

pub async fn ending_a_session_removes_it_and_logs_it(
    Subject {
        store, sessions, ..
    }: &Subject,
) {
    let old = session(1, "a", "x");
    sessions
        .apply(writing([SessionWrite::Insert(old.clone())]))
        .await
        .unwrap();
    let mut change = Change::default();
    change.end_session(old.clone());
    let revision = sessions.apply(change).await.unwrap();
    assert_eq!(
        store.marks(&old.targets()).await.unwrap()[&old.target()].revision,
        revision
    );
    assert_eq!(sessions.session(old.id).await.unwrap(), None);
    assert_eq!(
        sessions
            .group(&Group::Device(old.device_target().unwrap()), None, 9)
            .await
            .unwrap(),
        []
    );
}

pub async fn expired_sessions_go_away(
    Subject {
        store, sessions, ..
    }: &Subject,
) {
    let live = session(1, "a", "x");
    let expired = Session {
        expires_at: live.expires_at - Duration::from_secs(3600),
        ..session(2, "a", "x")
    };
    sessions
        .apply(writing([live.clone(), expired].map(SessionWrite::Insert)))
        .await
        .unwrap();
    store.sweep(Default::default()).await.unwrap();
    assert_eq!(
        sessions
            .group(&Group::Subject(live.subject_target()), None, 9)
            .await
            .unwrap(),
        [live]
    );
}

pub async fn one_of_many_racing_logins_gets_into_a_guarded_group(
    Subject { sessions, .. }: &Subject,
) {
    for kind in 0..5 {
        let name = kind.to_string();
        let member = |n: u8| Session {
            exclusive: true,
            ..session(kind * 50 + n, &name, &name)
        };
        let known = member(0);
        let group = member(0).groups().remove(kind.into());
        sessions
            .apply(writing([SessionWrite::Insert(known.clone())]))
            .await
            .unwrap();
        let login = |n| Change {
            groups: vec![(group.clone(), vec![known.id])],
            ..writing([SessionWrite::Insert(member(n))])
        };
        let outcomes = join_all((1..20).map(|n| sessions.apply(login(n)))).await;
        assert_eq!(
            outcomes
                .iter()
                .filter(|outcome| matches!(outcome, Err(Error::Conflict)))
                .count(),
            18,
            "{group:?}"
        );
        assert_eq!(
            sessions.group(&group, None, 99).await.unwrap().len(),
            2,
            "{group:?}"
        );
    }
}

pub async fn a_session_that_was_refreshed_is_not_discarded(Subject { sessions, .. }: &Subject) {
    let read = session(1, "a", "");
    let refreshed = Session {
        version: 2,
        ..session(1, "a", "")
    };
    sessions
        .apply(writing([SessionWrite::Insert(read.clone())]))
        .await
        .unwrap();
    sessions
        .apply(writing([SessionWrite::Update(refreshed.clone())]))
        .await
        .unwrap();
    assert!(matches!(
        sessions
            .apply(writing([SessionWrite::Discard(read.clone())]))
            .await,
        Err(Error::Conflict)
    ));
    sessions
        .apply(writing([SessionWrite::Discard(refreshed)]))
        .await
        .unwrap();
    assert_eq!(sessions.session(read.id).await.unwrap(), None);
}

pub async fn groups_that_are_read_together_are_as_if_read_alone(
    Subject { sessions, .. }: &Subject,
) {
    let mut all: Vec<_> = (10..50).map(|n| session(n, "many", "shared")).collect();
    all.extend([session(3, "ann", "shared"), session(2, "ann", "")]);
    all.push(Session {
        exclusive: true,
        ..session(1, "ann", "own")
    });
    let inserts = all.iter().cloned().map(SessionWrite::Insert);
    sessions.apply(writing(inserts)).await.unwrap();

    let absent = Session {
        exclusive: true,
        ..session(9, "nobody", "nowhere")
    };
    let asking = all[39..].iter().chain([&absent]).map(async |member| {
        let groups = member.groups();
        let together = sessions.groups(&groups, 100).await.unwrap();
        for (group, page) in groups.iter().zip(together) {
            assert_eq!(page, sessions.group(group, None, 100).await.unwrap());
            assert_eq!(page.contains(member), *member != absent);
        }
    });
    join_all(asking).await;
}

pub async fn every_kind_of_group_is_guarded(Subject { sessions, .. }: &Subject) {
    let first = Session {
        exclusive: true,
        ..session(1, "ann", "own")
    };
    let insert = |session| writing([SessionWrite::Insert(session)]);
    sessions.apply(insert(first.clone())).await.unwrap();
    for (group, n) in first.groups().into_iter().zip(2..) {
        let knowing = |known| Change {
            groups: vec![(group.clone(), known)],
            ..insert(session(n, "bob", ""))
        };
        let unaware = sessions.apply(knowing(Vec::new())).await;
        assert!(matches!(unaware, Err(Error::Conflict)), "{group:?}");
        sessions.apply(knowing(vec![first.id])).await.unwrap();
    }
}

pub async fn a_change_that_conflicts_holds_no_other_back(Subject { sessions, .. }: &Subject) {
    let change = |n| match n % 3 {
        0 => writing([SessionWrite::Update(session(n, "gone", ""))]),
        _ => writing([SessionWrite::Insert(session(n, "new", ""))]),
    };
    let outcomes = join_all((0..30).map(|n| sessions.apply(change(n)))).await;
    for (outcome, n) in outcomes.into_iter().zip(0..) {
        let is_stored = sessions
            .session(SessionId([n; 16]))
            .await
            .unwrap()
            .is_some();
        assert_eq!((outcome.is_ok(), is_stored), (n % 3 != 0, n % 3 != 0));
    }
}
