use super::*;

#[tokio::test]
async fn a_subject_who_is_signed_in_elsewhere_is_refused_unless_the_call_replaces() {
    let site = Site::start().await;
    let first = site.sign_in("single", "ann", "phone").await;
    assert_eq!(
        site.refused(on("single", "ann", "tablet")).await,
        Reason::SessionLimit
    );
    let status = site.api.issue(on("single", "ann", "")).await.unwrap_err();
    assert!(
        status.message().contains("signed in elsewhere"),
        "{status:?}"
    );
    assert_eq!(site.standing([&first]).await, [true]);

    let replacing = pb::IssueRequest {
        replace_existing: true,
        ..on("single", "ann", "tablet")
    };
    let second = site.api.issue(replacing).await.unwrap();
    assert_eq!(site.standing([&first, &second]).await, [false, true]);
}

#[tokio::test]
async fn the_session_that_a_login_replaces_does_not_count_against_it() {
    let site = Site::start().await;
    let first = site.sign_in("single", "ann", "phone").await;
    let second = site.sign_in("single", "ann", "phone").await;
    assert_eq!(site.standing([&first, &second]).await, [false, true]);
}

#[tokio::test]
async fn a_login_over_the_limit_spares_the_session_that_it_would_have_replaced() {
    let site = Site::start().await;
    site.sign_in("single", "ann", "phone").await;
    let tablet = site.sign_in("default", "ann", "tablet").await;
    assert_eq!(
        site.refused(on("single", "ann", "tablet")).await,
        Reason::SessionLimit
    );
    assert_eq!(site.standing([&tablet]).await, [true]);
}

#[tokio::test]
async fn eviction_ends_the_oldest_login_of_that_subject_and_profile_however_lately_it_was_used() {
    let site = Site::start().await;
    let others = [
        site.sign_in("default", "ann", "").await,
        site.sign_in("pair", "bob", "").await,
    ];
    let (first, second) = (
        site.sign_in("pair", "ann", "a").await,
        site.sign_in("pair", "ann", "b").await,
    );
    let first = site.api.refresh(&first.refresh_token).await.unwrap();

    let third = site.sign_in("pair", "ann", "c").await;
    assert_eq!(
        site.standing([&first, &second, &third]).await,
        [false, true, true]
    );
    assert_eq!(site.standing(&others).await, [true; 2]);
}

#[tokio::test]
async fn a_login_whose_token_cannot_be_made_evicts_nobody() {
    let site = Site::start().await;
    let first = site.sign_in("newest", "ann", "phone").await;
    let scopes = (0..128).map(|n| format!("{n:0>200}")).collect();
    let too_long = pb::IssueRequest {
        scopes,
        ..on("newest", "ann", "phone")
    };
    assert_eq!(site.refused(too_long).await, Reason::InvalidArgument);
    assert_eq!(site.standing([&first]).await, [true]);
}

#[tokio::test]
async fn a_session_past_its_idle_timeout_or_its_maximum_lifetime_frees_its_place() {
    let clock = frozen_clock();
    let config = "profiles.default = { max_sessions = 1, on_limit = 'reject', refresh_ttl = '10m', max_lifetime = '15m' }";
    let authority = Authority::builder()
        .config(config)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let (idle, busy) = (api.sign_in("ann").await, api.sign_in("bob").await);

    clock.advance(10 * MINUTE - SECOND);
    let busy = api.refresh(&busy.refresh_token).await.unwrap();
    assert_eq!(refusal(api.issue(login("ann")).await), Reason::SessionLimit);
    clock.advance(SECOND);
    api.sign_in("ann").await;

    clock.advance(5 * MINUTE - SECOND);
    assert_eq!(refusal(api.issue(login("bob")).await), Reason::SessionLimit);
    clock.advance(SECOND);
    api.sign_in("bob").await;
    for pair in [idle, busy] {
        assert_eq!(
            refusal(api.refresh(&pair.refresh_token).await),
            Reason::SessionExpired
        );
    }
}

#[tokio::test]
async fn a_lowered_limit_takes_effect_at_the_subjects_next_login() {
    let mut authority = Authority::start().await;
    let mut ids = Vec::new();
    for _ in 0..5 {
        ids.push(authority.admin().sign_in("ann").await.session_id);
    }
    authority.stop().await;
    authority.configure("profiles.default.max_sessions = 2");
    authority.restart().await;

    let api = authority.admin();
    assert_eq!(api.sessions_of("ann").await.unwrap().len(), 5);
    ids.push(api.sign_in("ann").await.session_id);
    let left: Vec<_> = api
        .sessions_of("ann")
        .await
        .unwrap()
        .into_iter()
        .map(|session| session.session_id)
        .collect();
    assert_eq!(left, ids[4..]);
}
