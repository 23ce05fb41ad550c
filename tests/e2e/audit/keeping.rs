//! What is kept, for how long, and through what.

use super::*;
use std::cell::RefCell;

#[tokio::test]
async fn after_kill_9_a_revocation_and_its_event_are_both_there_or_both_missing() {
    let Some(redis) = Redis::start().await else {
        return;
    };
    for builder in [
        Authority::builder(),
        Authority::builder().flag("--redis-url", redis.url()),
    ] {
        let mut authority = builder.start().await;
        let api = authority.admin();
        let (pairs, acknowledged) = (api.sign_in_many(120).await, RefCell::new(Vec::new()));
        let revoking = pairs.chunks(30).map(async |pairs| {
            for pair in pairs {
                let Ok(_) = api.revoke(Target::SessionId(pair.session_id.clone())).await else {
                    break;
                };
                acknowledged.borrow_mut().push(pair.session_id.clone());
            }
        });
        tokio::join!(join_all(revoking), async {
            eventually("some revocations", async || {
                acknowledged.borrow().len() >= 10
            })
            .await;
            authority.kill().await;
        });

        authority.restart().await;
        let api = authority.admin();
        let recorded: Vec<_> = stored(&api, "revocation")
            .await
            .into_iter()
            .map(|event| event.session_id)
            .collect();
        assert!(acknowledged.take().iter().all(|id| recorded.contains(id)));
        for pair in pairs {
            assert_eq!(
                api.verdict(&pair.access_token).await.is_err(),
                recorded.contains(&pair.session_id)
            );
        }
    }
}

#[tokio::test]
async fn a_revocation_whose_event_cannot_be_stored_fails_and_a_queued_event_is_counted_as_dropped()
{
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let authority = stores
        .authority()
        .config("profiles.default.stateless = true")
        .metered()
        .start()
        .await;
    let (api, mut sql) = (authority.admin(), stores.sql().await);
    let pair = api.sign_in("ann").await;
    eventually("the event", async || stored(&api, "issue").await.len() == 1).await;
    sql.run("ALTER TABLE audit ADD CONSTRAINT full_disk CHECK (false) NOT VALID")
        .await;

    api.sign_in("bob").await;
    let dropped = async || {
        authority
            .scrape()
            .await
            .get("countersign_audit_events_dropped_total", &[])
    };
    eventually("the count", async || dropped().await == 1.0).await;
    assert_eq!(
        refusal(api.revoke(Target::Subject("ann".into())).await),
        Reason::Unavailable
    );
    sql.run("ALTER TABLE audit DROP CONSTRAINT full_disk").await;
    assert_eq!(api.verdict(&pair.access_token).await, Ok(()));
    assert_eq!(
        subjects(
            &api.events(of_kinds(&["issue", "revocation"]))
                .await
                .unwrap()
        ),
        ["ann"]
    );
}

#[tokio::test]
async fn a_clean_stop_stores_the_events_that_are_queued() {
    let mut authority = Authority::builder()
        .config("profiles.default.stateless = true")
        .start()
        .await;
    authority.admin().sign_in_many(100).await;
    authority.stop().await;
    authority.restart().await;
    assert_eq!(stored(&authority.admin(), "issue").await.len(), 100);
}

#[tokio::test]
async fn routine_and_security_events_each_last_their_own_retention() {
    let clock = frozen_clock();
    let config = "sweep_every = '10ms'\naudit = { retention = '10m', routine_retention = '2m' }";
    let authority = Authority::builder()
        .config(config)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let left = async || {
        subjects(
            &api.events(of_kinds(&["issue", "revocation"]))
                .await
                .unwrap(),
        )
        .join(" ")
    };
    api.sign_in("first").await;
    revoke_subject(&api, "second").await;
    clock.advance(SECOND);
    api.sign_in("third").await;
    revoke_subject(&api, "fourth").await;

    clock.advance(2 * MINUTE - SECOND);
    eventually("a routine event to go", async || {
        left().await == "second third fourth"
    })
    .await;
    clock.advance(8 * MINUTE);
    eventually("a security event to go", async || left().await == "fourth").await;
    let last = stored(&api, "revocation").await[0].sequence;
    clock.advance(SECOND);
    eventually("the table to empty", async || {
        authority.rows("audit").await == 0
    })
    .await;
    revoke_subject(&api, "fifth").await;
    assert_eq!(stored(&api, "revocation").await[0].sequence, last + 1);
}

#[tokio::test]
async fn with_no_routine_retention_only_security_events_are_stored() {
    let config = "audit.routine_retention = '0s'\nprofiles.stateless.stateless = true";
    let authority = Authority::builder().config(config).start().await;
    let api = authority.admin();
    for profile in ["default", "stateless"] {
        api.refresh(&api.sign_in_with(profile).await.refresh_token)
            .await
            .unwrap();
    }
    api.enable("ann").await.unwrap();
    let events = api
        .events(pb::AuditFilter {
            subject: "ann".into(),
            ..Default::default()
        })
        .await
        .unwrap();
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| &event.kind)),
        ["subject_enabled"]
    );
}

#[tokio::test]
async fn refreshes_that_change_nothing_cannot_fill_the_trail() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    let pair = api
        .issue(pb::IssueRequest {
            device_id: "phone".into(),
            ..login("ann")
        })
        .await
        .unwrap();
    let next = api.refresh(&pair.refresh_token).await.unwrap();
    let elsewhere = pb::RefreshRequest {
        device_id: "laptop".into(),
        ..Default::default()
    };
    for _ in 0..15 {
        api.refresh(&pair.refresh_token).await.unwrap();
        assert_eq!(
            refusal(
                api.refresh_with(&next.refresh_token, elsewhere.clone())
                    .await
            ),
            Reason::DeviceMismatch
        );
    }
    clock.advance(20 * SECOND);
    assert_eq!(
        refusal(api.refresh(&pair.refresh_token).await),
        Reason::TokenReused
    );
    for (kind, count) in [("refresh", 11), ("anomaly", 10), ("reuse", 1)] {
        assert_eq!(stored(&api, kind).await.len(), count, "{kind}");
    }
}

#[tokio::test]
async fn a_backup_and_a_migration_carry_the_trail_and_no_sequence_is_used_twice() {
    let Some(postgres) = Postgres::start().await else {
        return;
    };
    let mut authority = Authority::start().await;
    let (dir, file, url) = (
        authority.data_dir(),
        authority.dir().join("backup.db"),
        postgres.url(),
    );
    let on_store = async |args: [&str; 3]| {
        run(authority_command().args(args).arg("--data-dir").arg(&dir))
            .await
            .success()
    };
    let (api, filter) = (authority.admin(), of_kinds(&["issue", "revocation"]));
    api.sign_in_many(20).await;
    revoke_subject(&api, "ann").await;
    let saved = api.events(filter.clone()).await.unwrap();
    on_store(["backup", "--out", file.to_str().unwrap()]).await;
    revoke_subject(&api, "lost").await;
    let lost = stored(&api, "revocation").await[1].sequence;

    authority.stop().await;
    on_store(["restore", "--from", file.to_str().unwrap()]).await;
    authority.restart().await;
    revoke_subject(&authority.admin(), "later").await;
    let restored = authority.admin().events(filter.clone()).await.unwrap();
    let (later, earlier) = restored.split_last().unwrap();
    assert_eq!(earlier, saved);
    assert!(
        later.subject == "later" && later.sequence > lost,
        "{later:?}"
    );

    authority.stop().await;
    on_store(["migrate", "--database-url", &url]).await;
    authority.set_flags(&["--database-url", &url]);
    authority.restart().await;
    revoke_subject(&authority.admin(), "last").await;
    let migrated = authority.admin().events(filter).await.unwrap();
    let (last, earlier) = migrated.split_last().unwrap();
    assert_eq!((last.subject.as_str(), earlier), ("last", &restored[..]));
}
