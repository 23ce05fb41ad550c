use crate::prelude::*;
use std::collections::HashSet;

#[tokio::test]
async fn one_lineage_races_share_a_successor_and_reuse_ends_the_session_with_its_access_tokens() {
    let mut authority = Authority::builder()
        .config("profiles.default.refresh_grace = '1h'")
        .start()
        .await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let bystander = api.sign_in("ann").await;
    let mut lineage = vec![api.sign_in("ann").await];
    for _ in 0..4 {
        let current = &lineage.last().unwrap().refresh_token;
        let mut racers =
            join_all((0..8).map(async |_| authority.admin().refresh(current).await.unwrap())).await;
        assert_eq!(
            racers
                .iter()
                .map(|pair| &pair.refresh_token)
                .collect::<HashSet<_>>()
                .len(),
            1
        );
        lineage.extend(racers.pop());
    }
    assert_eq!(
        lineage
            .iter()
            .map(|pair| &pair.refresh_token)
            .collect::<HashSet<_>>()
            .len(),
        lineage.len()
    );

    assert_eq!(
        refusal(api.refresh(&lineage[1].refresh_token).await),
        Reason::TokenReused
    );
    // The call failed, yet what it did is committed.
    authority.kill().await;
    authority.restart().await;
    let api = authority.admin();
    for pair in &lineage {
        sidecar
            .comes_to(Err(Reason::TokenRevoked), &pair.access_token)
            .await;
        assert_eq!(
            refusal(api.refresh(&pair.refresh_token).await).code(),
            tonic::Code::Unauthenticated
        );
    }
    assert_eq!(sidecar.verdict(&bystander.access_token).await, Ok(()));
    api.refresh(&bystander.refresh_token).await.unwrap();
}

#[tokio::test]
async fn one_lineage_reuse_after_the_grace_window_ends_the_session() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    let first = api.sign_in("ann").await;
    let second = api.refresh(&first.refresh_token).await.unwrap();

    // A retry does not reopen the window.
    clock.advance(9 * SECOND);
    assert_eq!(
        api.refresh(&first.refresh_token)
            .await
            .unwrap()
            .refresh_token,
        second.refresh_token
    );
    clock.advance(2 * SECOND);
    assert_eq!(
        refusal(api.refresh(&first.refresh_token).await),
        Reason::TokenReused
    );
    assert_eq!(
        api.verdict(&second.access_token).await,
        Err(Reason::TokenRevoked)
    );
    assert_eq!(api.sessions_of("ann").await.unwrap(), []);
}

#[tokio::test]
async fn one_lineage_cannot_be_ended_by_an_altered_token_or_by_another_client() {
    let authority = Authority::start().await;
    let api = authority.api(&authority.admin().key_for("web", Role::Issuer).await);
    let other = authority.api(&authority.admin().key_for("other", Role::Issuer).await);
    let old = api.sign_in("ann").await.refresh_token;
    let current = api
        .refresh(&api.refresh(&old).await.unwrap().refresh_token)
        .await
        .unwrap();

    for at in 0..old.len() {
        let mut altered = old.clone();
        altered.replace_range(at..=at, if &old[at..=at] == "A" { "B" } else { "A" });
        assert_eq!(
            refusal(api.refresh(&altered).await),
            Reason::InvalidToken,
            "altered at {at}"
        );
    }
    for token in [&old, &current.refresh_token] {
        assert_eq!(refusal(other.refresh(token).await), Reason::Forbidden);
    }
    assert_eq!(api.verdict(&current.access_token).await, Ok(()));
    api.refresh(&current.refresh_token).await.unwrap();
}
