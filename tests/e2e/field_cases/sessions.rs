use crate::prelude::*;
use std::collections::HashSet;

#[tokio::test]
async fn fifty_tabs_that_refresh_at_once_all_get_one_successor() {
    let authority = Authority::builder().clock(&frozen_clock()).start().await;
    let api = authority.admin();
    let token = api.sign_in("ann").await.refresh_token;

    let pairs = join_all((0..50).map(async |_| api.refresh(&token).await.unwrap())).await;
    assert_eq!(
        pairs
            .iter()
            .map(|pair| &pair.refresh_token)
            .collect::<HashSet<_>>()
            .len(),
        1
    );
    for pair in &pairs {
        assert_eq!(api.verdict(&pair.access_token).await, Ok(()));
    }
    api.refresh(&pairs[0].refresh_token).await.unwrap();
}

#[tokio::test]
async fn a_phone_that_lost_the_refresh_reply_can_retry_even_after_a_restart() {
    let mut authority = Authority::builder()
        .config("profiles.default.refresh_grace = '1h'")
        .start()
        .await;
    let token = authority.admin().sign_in("ann").await.refresh_token;
    let lost = authority.admin().refresh(&token).await.unwrap();
    authority.kill().await;
    authority.restart().await;

    let api = authority.admin();
    let retried = api.refresh(&token).await.unwrap();
    assert_eq!(retried.refresh_token, lost.refresh_token);
    assert_ne!(jwt::id(&retried.access_token), jwt::id(&lost.access_token));
    assert_eq!(api.verdict(&retried.access_token).await, Ok(()));
    api.refresh(&retried.refresh_token).await.unwrap();
}

#[tokio::test]
async fn a_token_two_rotations_old_ends_the_session_even_inside_the_grace_window() {
    let authority = Authority::builder().clock(&frozen_clock()).start().await;
    let api = authority.admin();
    let first = api.sign_in("ann").await;
    let second = api.refresh(&first.refresh_token).await.unwrap();
    let third = api.refresh(&second.refresh_token).await.unwrap();

    assert_eq!(
        refusal(api.refresh(&first.refresh_token).await),
        Reason::TokenReused
    );
    assert_eq!(
        refusal(api.refresh(&third.refresh_token).await),
        Reason::TokenRevoked
    );
    assert_eq!(
        api.verdict(&third.access_token).await,
        Err(Reason::TokenRevoked)
    );
}

#[tokio::test]
async fn a_login_in_the_same_millisecond_as_sign_out_everywhere_is_spared() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let (api, sidecar) = (
        authority.admin(),
        Sidecar::builder(&authority).clock(&clock).start().await,
    );

    // Twice, since the second sign-out must not pass for a retry of the first.
    let mut before = api.sign_in("ann").await;
    for _ in 0..2 {
        api.revoke_confirmed(Target::Subject("ann".into())).await;
        let after = api.sign_in("ann").await;
        assert_eq!(
            sidecar.verdict(&before.access_token).await,
            Err(Reason::TokenRevoked)
        );
        assert_eq!(
            refusal(api.refresh(&before.refresh_token).await),
            Reason::TokenRevoked
        );
        assert_eq!(sidecar.verdict(&after.access_token).await, Ok(()));
        before = api.refresh(&after.refresh_token).await.unwrap();
        assert_eq!(sidecar.verdict(&before.access_token).await, Ok(()));
    }
}

#[tokio::test]
async fn expired_rows_are_swept_so_the_store_stays_flat_under_churn() {
    let clock = frozen_clock();
    let config =
        "sweep_every = '50ms'\nprofiles.default = { refresh_ttl = '1h', max_lifetime = '2h' }";
    let authority = Authority::builder()
        .config(config)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let records = authority.rows("records").await;

    for _ in 0..3 {
        let pairs = api.sign_in_many(120).await;
        join_all(pairs[..60].iter().enumerate().map(async |(n, pair)| {
            let target = match n % 3 {
                0 => Target::Token(pair.access_token.clone()),
                1 => Target::SessionId(pair.session_id.clone()),
                _ => Target::Subject(format!("user-{n}")),
            };
            api.revoke(target).await.unwrap();
        }))
        .await;
        Watcher::open(&api, Watcher::hello(None))
            .await
            .unwrap()
            .catch_up()
            .await;
        assert!(authority.rows("sessions").await >= 60 && authority.rows("log").await >= 60);
        assert_eq!(authority.rows("leases").await, 1);

        clock.advance(180 * MINUTE);
        for (table, most) in [
            ("sessions", 0),
            ("leases", 0),
            ("log", 1),
            ("records", records),
        ] {
            eventually(&format!("{table} to be swept"), async || {
                authority.rows(table).await <= most
            })
            .await;
        }
    }
}
