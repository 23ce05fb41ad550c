use super::kid;
use crate::formats::{ECDH, PROFILES};
use crate::prelude::*;
use pb::KeyState::{Active, Next};

#[tokio::test]
async fn revoking_a_key_refuses_its_tokens_cached_or_not_and_users_recover_by_refreshing() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let bystander = api.sign_in_with("eddsa").await.access_token;
    for (profile, algorithm, audience) in [
        ("default", "ES256", ""),
        ("stateless", "ES256", ""),
        ("hs256", "HS256", AUDIENCE),
        ("jwe", "ES256", ""),
        ("jwe", ECDH, AUDIENCE),
    ] {
        let (cached, unseen) = (
            api.sign_in_with(profile).await,
            api.sign_in_with(profile).await,
        );
        assert_eq!(sidecar.verdict(&cached.access_token).await, Ok(()));
        let leaked = api.key(algorithm, audience, Active).await.unwrap().kid;
        let next = until("a next key", async || {
            api.key(algorithm, audience, Next).await
        })
        .await
        .kid;

        assert!(api.revoke_key(&leaked).await.unwrap().confirmed);
        assert_eq!(
            api.key(algorithm, audience, Active).await.unwrap().kid,
            next
        );
        assert!(!api.publishes(&leaked).await);
        for pair in [cached, unseen] {
            assert_eq!(
                sidecar.auth(&pair.access_token).await.status,
                401,
                "{profile} under {algorithm}"
            );
            assert!(api.verdict(&pair.access_token).await.is_err());
            let fresh = api.refresh(&pair.refresh_token).await.unwrap();
            assert_eq!(sidecar.verdict(&fresh.access_token).await, Ok(()));
        }
    }
    assert_eq!(sidecar.verdict(&bystander).await, Ok(()));
}

#[tokio::test]
async fn revoking_does_not_wait_for_cached_key_sets_and_can_be_repeated_at_once() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let mut pair = api.sign_in("ann").await;
    for _ in 0..4 {
        api.revoke_key(&kid(&pair.access_token)).await.unwrap();
        assert!(api.verdict(&pair.access_token).await.is_err());
        pair = api.refresh(&pair.refresh_token).await.unwrap();
        assert_eq!(api.verdict(&pair.access_token).await, Ok(()));
    }
}

#[tokio::test]
async fn revoking_a_retired_or_next_key_leaves_the_active_one() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let old = api.sign_in("ann").await.access_token;
    api.rotate_fully("ES256", "").await;
    let (new, next) = (
        api.sign_in("ann").await.access_token,
        api.key("ES256", "", Next).await.unwrap().kid,
    );
    assert_eq!(sidecar.verdict(&old).await, Ok(()));

    for leaked in [&kid(&old), &next] {
        assert!(api.revoke_key(leaked).await.unwrap().confirmed);
    }
    assert_eq!(
        (sidecar.verdict(&old).await, sidecar.verdict(&new).await),
        (Err(Reason::TokenRevoked), Ok(()))
    );
    assert_eq!(kid(&api.sign_in("ann").await.access_token), kid(&new));
    assert_ne!(
        until("another next key", async || api
            .key("ES256", "", Next)
            .await)
        .await
        .kid,
        next
    );
}

#[tokio::test]
async fn an_unconfirmed_revocation_names_the_sidecar_and_a_retry_only_waits() {
    let mut authority = Authority::start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    // Of another realm, since keys serve them all.
    let builder = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--realm", "shop");
    let sidecar = builder.flag("--name", "far-away").start().await;
    let token = api
        .issue(pb::IssueRequest {
            realm: "shop".into(),
            ..login("ann")
        })
        .await
        .unwrap()
        .access_token;
    assert_eq!(sidecar.verdict(&token).await, Ok(()));

    link.cut();
    let wait = Some(prost_types::Duration {
        seconds: 0,
        nanos: 50_000_000,
    });
    let request = pb::RevokeKeyRequest {
        kid: kid(&token),
        wait,
        ..Default::default()
    };
    let first = api.keys().revoke_key(request).await.unwrap().into_inner();
    assert_eq!(
        (first.confirmed, first.pending_verifiers),
        (false, vec!["far-away".into()])
    );
    let successor = api.key("ES256", "", Active).await;

    authority.kill().await;
    authority.restart().await;
    link.heal();
    let api = authority.admin();
    assert!(api.revoke_key(&kid(&token)).await.unwrap().confirmed);
    assert_eq!(sidecar.verdict(&token).await, Err(Reason::TokenRevoked));
    assert_eq!(api.key("ES256", "", Active).await, successor);
    assert_eq!(refusal(api.revoke_key("mistyped").await), Reason::NotFound);
}
