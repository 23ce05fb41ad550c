//! Clocks that are wrong, or jump.

mod floor;

use crate::prelude::*;

const A_DAY: i64 = 86_400;
const SWEEPING: &str = "sweep_every = '20ms'";

/// An authority and the clock that the test sets: the database's, a replica's, or that of an
/// authority on SQLite.
async fn rigs() -> Option<Vec<(Authority, WrongClock, Option<Stores>)>> {
    let [databases, replicas, sqlites] =
        [WrongClock::new()?, WrongClock::new()?, WrongClock::new()?];
    let (wrong, right) = (
        Stores::on(Postgres::on_clock(&databases).await?),
        Stores::postgres().await?,
    );
    let start = |builder: AuthorityBuilder| builder.config(SWEEPING).metered().start();
    Some(vec![
        (start(wrong.authority()).await, databases, Some(wrong)),
        (
            start(right.authority().wrong_clock(&replicas)).await,
            replicas,
            Some(right),
        ),
        (
            start(Authority::builder().wrong_clock(&sqlites)).await,
            sqlites,
            None,
        ),
    ])
}

#[tokio::test]
async fn a_wrong_clock_is_reported_and_does_no_lasting_harm() {
    let Some(rigs) = rigs().await else { return };
    for (authority, clock, _stores) in rigs {
        let api = authority.admin();
        let sidecar = Sidecar::builder(&authority)
            .flag("--max-staleness", "6s")
            .start()
            .await;
        for error in [A_DAY, -A_DAY] {
            let [live, early, late] = api.sign_in_many(3).await.try_into().unwrap();
            api.revoke_confirmed(Target::SessionId(early.session_id.clone()))
                .await;

            clock.set_ahead(error);
            authority.unready_for("clock").await;
            let skew = authority
                .scrape()
                .await
                .get("countersign_clock_skew_seconds", &[]);
            assert!((skew.abs() - A_DAY as f64).abs() < 60.0, "{skew}");
            assert_eq!(refusal(api.issue(login("eve")).await), Reason::Unavailable);
            assert_eq!(
                refusal(api.refresh(&live.refresh_token).await),
                Reason::Unavailable
            );
            assert_eq!(
                refusal(api.introspect(&live.access_token).await),
                Reason::Unavailable
            );
            // Revocation goes on, and a sidecar is not given the wrong time.
            let revision = api
                .revoke_confirmed(Target::SessionId(late.session_id.clone()))
                .await;
            let mut watcher = Watcher::open(&api, Watcher::hello(None)).await.unwrap();
            let told = Time::from(watcher.catch_up().await.pong.now.unwrap());
            assert!(
                told < countersign_sidecar::Clock::system().now() + MINUTE,
                "{told}"
            );
            watcher.send(pb::watch_request::Message::Goodbye(pb::Goodbye {}));
            watcher.end().await;
            assert_eq!(sidecar.verdict(&live.access_token).await, Ok(()));

            clock.set_ahead(0);
            authority.ready().await;
            let fresh = api.refresh(&live.refresh_token).await.unwrap();
            let mut newcomer = Sidecar::start(&authority).await;
            for sidecar in [&sidecar, &newcomer] {
                for pair in [&live, &fresh] {
                    assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
                }
                for pair in [&early, &late] {
                    assert_eq!(
                        sidecar.verdict(&pair.access_token).await,
                        Err(Reason::TokenRevoked)
                    );
                }
            }
            newcomer.stop().await;
            // The entry that was written meanwhile outlasts the token.
            assert!(
                api.entry_at(revision).await.tokens_until
                    >= late.access_expires_at.unwrap().seconds
            );
        }
    }
}

/// The lease is five minutes long, and every jump is longer or is made to add up to more.
#[tokio::test]
async fn no_jump_of_the_clock_ends_a_lease_early_or_prolongs_it() {
    let Some(rigs) = rigs().await else { return };
    for (authority, clock, _stores) in rigs {
        let api = authority.admin();
        let mut first = Watcher::open(&api, Watcher::hello(None)).await.unwrap();
        first.catch_up().await;
        let mut pending = vec!["watcher"];
        for error in (1..=16)
            .map(|step| step * 20)
            .chain([A_DAY, 320, -A_DAY, 320])
        {
            clock.set_ahead(error);
            let response = api
                .revoke_waiting(Target::Subject("ann".into()), Duration::from_millis(20))
                .await;
            assert_eq!(response.pending_verifiers, pending, "{error} s ahead");
            if error.abs() == A_DAY {
                Watcher::open(&api, Watcher::hello(None))
                    .await
                    .unwrap()
                    .catch_up()
                    .await;
                pending.push("watcher");
            }
        }
        let ends = api
            .verifiers()
            .await
            .unwrap()
            .verifiers
            .into_iter()
            .map(|lease| lease.lease_expires_at.unwrap());
        let latest = countersign_sidecar::Clock::system().now() + 11 * MINUTE;
        assert!(ends.map(Time::from).all(|end| end < latest));
    }
}

#[tokio::test]
async fn a_clock_that_is_set_while_the_authority_is_down_ends_no_lease() {
    let Some(clock) = WrongClock::new() else {
        return;
    };
    let mut authority = Authority::builder()
        .wrong_clock(&clock)
        .config(SWEEPING)
        .start()
        .await;
    Watcher::open(&authority.admin(), Watcher::hello(None))
        .await
        .unwrap()
        .catch_up()
        .await;
    authority.stop().await;
    clock.set_ahead(A_DAY);
    authority.restart().await;
    let response = authority
        .admin()
        .revoke_waiting(Target::Subject("ann".into()), BRIEFLY)
        .await;
    assert_eq!(response.pending_verifiers, ["watcher"]);

    let Some(postgres) = Postgres::on_clock(&clock).await else {
        return;
    };
    clock.set_ahead(0);
    let stores = Stores::on(postgres);
    let mut authority = stores.authority().config(SWEEPING).start().await;
    Watcher::open(&authority.admin(), Watcher::hello(None))
        .await
        .unwrap()
        .catch_up()
        .await;
    authority.stop().await;
    clock.set_ahead(A_DAY);
    authority.respawn().await;
    authority.unready_for("behind the database's").await;
    let response = authority
        .admin()
        .revoke_waiting(Target::Subject("ann".into()), BRIEFLY)
        .await;
    assert_eq!(response.pending_verifiers, ["watcher"]);
    clock.set_ahead(0);
    authority.ready().await;
    authority.admin().sign_in("ann").await;
}

#[tokio::test]
async fn a_small_jump_neither_shortens_nor_stretches_the_grace_window() {
    let Some(clock) = WrongClock::new() else {
        return;
    };
    let Some(postgres) = Postgres::on_clock(&clock).await else {
        return;
    };
    let stores = Stores::on(postgres);
    let config = "profiles.default.refresh_grace = '25s'\nprofiles.hasty.refresh_grace = '1ms'";
    let authority = stores.authority().config(config).start().await;
    let api = authority.admin();
    let (patient, hasty) = (api.sign_in("ann").await, api.sign_in_with("hasty").await);
    let successor = api.refresh(&patient.refresh_token).await.unwrap();
    clock.set_ahead(28);
    assert_eq!(
        api.refresh(&patient.refresh_token)
            .await
            .unwrap()
            .refresh_token,
        successor.refresh_token
    );

    api.refresh(&hasty.refresh_token).await.unwrap();
    clock.set_ahead(-28);
    let stepped = Instant::now();
    eventually("the window to close", async || {
        api.refresh(&hasty.refresh_token).await.is_err()
    })
    .await;
    assert!(stepped.elapsed() < 56 * SECOND);
}
