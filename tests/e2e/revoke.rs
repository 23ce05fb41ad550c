//! How far each kind of revocation reaches.

use crate::prelude::*;

/// Signs Ann in twice and Bob once, refreshes Ann's first session, and revokes. Returns which of
/// these are then accepted: that session's first and second access token, its refresh token, Ann's
/// other session, and Bob's.
async fn survivors(target: impl FnOnce(&pb::TokenPair) -> Target) -> [bool; 5] {
    let authority = Authority::start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let (first, other, bob) = (
        api.sign_in("ann").await,
        api.sign_in("ann").await,
        api.sign_in("bob").await,
    );
    let second = api.refresh(&first.refresh_token).await.unwrap();
    api.revoke_confirmed(target(&second)).await;

    let accepted = async |pair: &pb::TokenPair| {
        let verdict = sidecar.verdict(&pair.access_token).await;
        assert_eq!(api.verdict(&pair.access_token).await, verdict);
        assert!(
            matches!(verdict, Ok(()) | Err(Reason::TokenRevoked)),
            "{verdict:?}"
        );
        verdict.is_ok()
    };
    let refreshes = api.refresh(&second.refresh_token).await.is_ok();
    let survivors = [
        accepted(&first).await,
        accepted(&second).await,
        refreshes,
        accepted(&other).await,
        accepted(&bob).await,
    ];
    assert_eq!(
        api.sessions_of("ann").await.unwrap().len(),
        usize::from(refreshes) + usize::from(survivors[3])
    );
    survivors
}

#[tokio::test]
async fn revoking_an_access_token_or_its_id_spares_the_session() {
    assert_eq!(
        survivors(|pair| Target::Token(pair.access_token.clone())).await,
        [true, false, true, true, true]
    );
    assert_eq!(
        survivors(|pair| Target::TokenId(jwt::id(&pair.access_token))).await,
        [true, false, true, true, true]
    );
}

#[tokio::test]
async fn revoking_a_refresh_token_or_a_session_id_ends_that_session_alone() {
    assert_eq!(
        survivors(|pair| Target::Token(pair.refresh_token.clone())).await,
        [false, false, false, true, true]
    );
    assert_eq!(
        survivors(|pair| Target::SessionId(pair.session_id.clone())).await,
        [false, false, false, true, true]
    );
}

#[tokio::test]
async fn revoking_a_subject_ends_all_of_its_sessions() {
    assert_eq!(
        survivors(|_| Target::Subject("ann".into())).await,
        [false, false, false, false, true]
    );
}

#[tokio::test]
async fn a_retry_adds_no_entry_and_only_a_call_that_waits_is_confirmed() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    for target in [
        Target::Token(pair.access_token),
        Target::SessionId(pair.session_id),
    ] {
        let first = api.revoke(target.clone()).await.unwrap();
        assert!(!first.confirmed);
        assert_eq!(api.revoke_confirmed(target).await, first.revision);
    }
}

#[tokio::test]
async fn lowering_the_token_lifetime_does_not_shorten_the_revocation_of_older_tokens() {
    let clock = frozen_clock();
    let mut authority = Authority::builder().clock(&clock).start().await;
    let token = authority.admin().sign_in("ann").await.access_token;
    authority.stop().await;
    authority.configure(
        "sweep_every = '50ms'\nprofiles.default = { access_ttl = '5s', refresh_ttl = '9s' }",
    );
    authority.restart().await;

    let api = authority.admin();
    api.revoke(Target::TokenId(jwt::id(&token))).await.unwrap();
    api.sign_in("bob").await;
    clock.advance(14 * MINUTE);
    eventually("a sweep to take Bob's session", async || {
        authority.rows("sessions").await == 1
    })
    .await;

    let sidecar = Sidecar::builder(&authority).clock(&clock).start().await;
    assert_eq!(
        [sidecar.verdict(&token).await, api.verdict(&token).await],
        [Err(Reason::TokenRevoked); 2]
    );
}

#[tokio::test]
async fn a_signed_out_subject_cannot_refresh_after_its_access_tokens_have_expired() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config("sweep_every = '50ms'")
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    api.revoke(Target::Subject("ann".into())).await.unwrap();
    api.revoke(Target::Token(api.sign_in("bob").await.access_token))
        .await
        .unwrap();
    api.revoke(Target::Token(api.sign_in("bob").await.access_token))
        .await
        .unwrap();
    let entries = authority.rows("log").await;

    clock.advance(1440 * MINUTE);
    eventually("a sweep of the log", async || {
        authority.rows("log").await < entries
    })
    .await;
    assert_eq!(
        refusal(api.refresh(&pair.refresh_token).await),
        Reason::TokenRevoked
    );
}
