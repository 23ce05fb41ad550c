//! Many leases, and many calls that wait for them.

use super::*;
use pb::watch_request::Message as Request;

/// Each has a lease, and has acked all that there is.
async fn fleet(api: &Api, count: usize) -> Vec<Watcher> {
    let join = async |number| {
        let hello = pb::Hello {
            name: format!("web-{number:03}"),
            ..Watcher::hello(None)
        };
        let mut watcher = Watcher::open(api, hello).await.unwrap();
        keep_up(&mut watcher).await;
        watcher
    };
    join_all((0..count).map(join)).await
}

/// Renews its lease, and acks.
async fn keep_up(watcher: &mut Watcher) {
    let revision = watcher.catch_up().await.pong.head;
    watcher.send(Request::Ack(pb::Ack { revision }));
    watcher.catch_up().await;
}

#[tokio::test]
async fn renewals_and_acks_do_not_bloat_the_tables_under_a_long_dump() {
    const SIDECARS: usize = 100;
    const ROUNDS: usize = 30;
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    // On a frozen clock nobody falls silent or lags for long, however slow the machine is.
    let clock = frozen_clock();
    let authority = stores.authority().clock(&clock).start().await;
    let (api, mut dump, mut sql) = (authority.admin(), stores.sql().await, stores.sql().await);
    let mut watchers = fleet(&api, SIDECARS).await;
    join_all(watchers.iter_mut().map(keep_up)).await;

    dump.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT count(*) FROM leases")
        .await;
    let size =
        "SELECT pg_total_relation_size('leases') + pg_total_relation_size('countersign_cohorts')";
    let before = sql.number(size).await;
    for _ in 0..ROUNDS {
        clock.advance(5 * SECOND);
        api.revoke(somebody()).await.unwrap();
        join_all(watchers.iter_mut().map(keep_up)).await;
    }
    let growth = sql.number(size).await - before;
    // A row for each renewal would take some 200 bytes.
    assert!(growth < (SIDECARS * ROUNDS * 10) as i64, "{growth} bytes");

    let listed = api.verifiers().await.unwrap();
    assert_eq!(listed.verifiers.len(), SIDECARS);
    for verifier in listed.verifiers {
        assert_eq!(verifier.acked_revision, listed.head);
        assert!(Time::from(verifier.lease_expires_at.unwrap()) >= clock.now() + 5 * MINUTE);
    }
}

#[tokio::test]
async fn in_a_large_fleet_only_the_silent_are_named_and_their_leases_alone_run_out() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    let mut watchers = fleet(&api, 40).await;
    let silent_until = clock.now() + 304 * SECOND;
    let target = Target::Token(api.sign_in("ann").await.access_token);
    api.revoke(target.clone()).await.unwrap();
    for _ in 0..3 {
        join_all(watchers[2..].iter_mut().map(keep_up)).await;
        clock.advance(5 * SECOND);
    }
    let response = api.revoke_waiting(target.clone(), BRIEFLY).await;
    assert_eq!(response.pending_verifiers, ["web-000", "web-001"]);
    assert_eq!(response.certain_at.map(Time::from), Some(silent_until));

    clock.advance(silent_until.since(clock.now()));
    api.revoke_confirmed(target).await;
    assert_eq!(api.verifiers().await.unwrap().verifiers.len(), 38);
}

#[tokio::test]
async fn calls_that_wait_share_their_looks_at_the_leases() {
    const WAITERS: usize = 300;
    let authority = Authority::builder().metered().start().await;
    let api = authority.admin();
    let mut watchers = fleet(&api, 50).await;
    let reads = async || {
        let labels = [("operation", "read"), ("outcome", "OK")];
        authority
            .scrape()
            .await
            .get("countersign_store_operations_total", &labels)
    };
    let wait = |number| {
        let api = api.clone();
        tokio::spawn(async move {
            api.revoke_waiting(Target::Subject(format!("user-{number}")), PATIENCE / 2)
                .await
        })
    };
    let head = api.verifiers().await.unwrap().head;
    let waiting: Vec<_> = (0..WAITERS).map(wait).collect();
    eventually("all to be waiting", async || {
        api.verifiers().await.unwrap().head >= head + WAITERS as u64
    })
    .await;

    // Another realm is confirmed meanwhile. Each of these takes one more look, which serves all who
    // wait.
    let before = (reads().await, Instant::now());
    let elsewhere = pb::RevokeRequest {
        target: Some(somebody()),
        realm: "staff".into(),
        wait: seconds(30),
        ..Default::default()
    };
    for _ in 0..10 {
        assert!(
            api.tokens()
                .revoke(elsewhere.clone())
                .await
                .unwrap()
                .into_inner()
                .confirmed
        );
    }
    eventually("a second to pass", async || before.1.elapsed() > SECOND).await;
    let looks = reads().await - before.0;
    assert!(
        looks < 200.0 + 50.0 * before.1.elapsed().as_secs_f64(),
        "{looks} reads"
    );

    join_all(watchers.iter_mut().map(keep_up)).await;
    for response in join_all(waiting).await {
        assert!(response.unwrap().confirmed);
    }
}
