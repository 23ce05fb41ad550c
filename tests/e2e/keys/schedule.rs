use super::kid;
use crate::formats::{ECDH, PROFILES};
use crate::prelude::*;
use pb::KeyState::{Active, Next, Pending, Retired};

const NO_CACHING: &str = "keys.jwks_max_age = '0s'\n";

#[tokio::test]
async fn the_next_key_is_always_published_ahead_under_its_thumbprint() {
    let authority = Authority::builder().config(NO_CACHING).start().await;
    let api = authority.admin();
    for _ in 0..3 {
        let next = api.key("ES256", "", Next).await.unwrap().kid;
        assert!(api.publishes(&next).await);
        assert_ne!(kid(&api.sign_in("ann").await.access_token), next);
        api.rotate_fully("", "").await;
        assert_eq!(kid(&api.sign_in("ann").await.access_token), next);
    }
    for jwk in api.jwks().await["keys"].as_array().unwrap() {
        assert_eq!(jwk["kid"], own_key::thumbprint(jwk));
    }
}

#[tokio::test]
async fn a_rotation_is_pending_until_every_cached_jwks_has_the_key_even_across_a_restart() {
    let clock = frozen_clock();
    let mut authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    let old = kid(&api.sign_in("ann").await.access_token);
    api.rotate("", "").await.unwrap();
    let pending = api
        .pending_on(
            "ES256",
            "",
            &format!("JWKS may lack it until {}", clock.now() + 5 * MINUTE),
        )
        .await;

    clock.advance(5 * MINUTE - SECOND);
    assert!(api.rotate("", "").await.unwrap().contains(&pending));
    assert_eq!(kid(&api.sign_in("ann").await.access_token), old);

    authority.stop().await;
    clock.advance(SECOND);
    authority.restart().await;
    let api = authority.admin();
    api.becomes_active(&pending.kid).await;
    assert_eq!(kid(&api.sign_in("ann").await.access_token), pending.kid);
    assert_eq!(
        api.key("ES256", "", Pending).await,
        None,
        "two requests made one rotation"
    );
}

#[tokio::test]
async fn a_rotation_is_pending_on_a_cut_off_sidecar_and_names_it() {
    let authority = Authority::builder().config(NO_CACHING).start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--name", "far-away")
        .start()
        .await;
    api.revoke_confirmed(Target::Subject("nobody".into())).await;

    // It has the next key already, but not the one after.
    link.cut();
    api.rotate_fully("", "").await;
    api.rotate("", "").await.unwrap();
    let pending = api.pending_on("ES256", "", "far-away").await;
    assert_eq!(
        sidecar
            .verdict(&api.sign_in("ann").await.access_token)
            .await,
        Ok(())
    );

    link.heal();
    api.becomes_active(&pending.kid).await;
    assert_eq!(
        sidecar
            .verdict(&api.sign_in("ann").await.access_token)
            .await,
        Ok(())
    );
}

#[tokio::test]
async fn a_lost_sidecar_holds_a_rotation_only_until_its_lease_ends() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(NO_CACHING)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    Watcher::open(&api, Watcher::hello(None))
        .await
        .unwrap()
        .catch_up()
        .await;
    api.import(&own_key::P256::generate().pkcs8(), "", "")
        .await
        .unwrap();
    let pending = api.pending_on("ES256", "", "watcher").await;
    clock.advance(6 * MINUTE);
    api.becomes_active(&pending.kid).await;
}

#[tokio::test]
async fn every_set_rotates_on_schedule_unless_that_is_turned_off() {
    let (clock, month) = (frozen_clock(), 30 * 1440 * MINUTE);
    let authority = Authority::builder()
        .config(PROFILES)
        .clock(&clock)
        .start()
        .await;
    let never = Authority::builder()
        .config("keys.rotate_every = '0s'")
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    api.sign_in_with("jwe-hs256").await;

    clock.advance(month - SECOND);
    let next: Vec<_> = api
        .all_keys()
        .await
        .into_iter()
        .filter(|key| key.state() == Next)
        .collect();
    assert_eq!(next.len(), 4, "{next:?}");
    clock.advance(SECOND);
    for key in next {
        api.becomes_active(&key.kid).await;
    }
    assert!(never.admin().key("ES256", "", Next).await.is_some());
    assert_eq!(never.admin().all_keys().await.len(), 2);
}

#[tokio::test]
async fn a_retired_key_stays_until_its_last_token_expires_and_is_then_destroyed() {
    let clock = frozen_clock();
    let config = |ttl: &str| format!("{NO_CACHING}profiles.default.access_ttl = '{ttl}'");
    let mut authority = Authority::builder()
        .config(config("1h"))
        .clock(&clock)
        .start()
        .await;
    let token = authority.admin().sign_in("ann").await.access_token;
    // The lifetime that counts is the one that the token was given.
    authority.stop().await;
    authority.configure(config("1m"));
    authority.restart().await;
    let api = authority.admin();
    api.rotate_fully("", "").await;
    let destroy_at = until("a date", async || {
        api.key("ES256", "", Retired).await?.destroy_at
    })
    .await;

    clock.advance(60 * MINUTE + 29 * SECOND);
    // Any rotation has the whole schedule looked at.
    api.rotate_fully("HS256", "other").await;
    assert!(api.publishes(&kid(&token)).await);
    assert_eq!(api.verdict(&token).await, Ok(()));

    clock.advance(2 * SECOND);
    assert_eq!(Time::from(destroy_at), clock.now());
    eventually("the key to go", async || !api.publishes(&kid(&token)).await).await;
    assert_eq!(api.key("ES256", "", Retired).await, None);
}

#[tokio::test]
async fn signing_and_encryption_keys_rotate_apart() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let (first, signing) = (
        api.sign_in_with("jwe").await.access_token,
        api.key("ES256", "", Active).await,
    );
    api.rotate_fully(ECDH, "").await;
    let second = api.sign_in_with("jwe").await.access_token;
    assert_ne!(kid(&first), kid(&second));
    assert_eq!(api.key("ES256", "", Active).await, signing);
    assert_eq!(
        (
            sidecar.verdict(&first).await,
            sidecar.verdict(&second).await
        ),
        (Ok(()), Ok(()))
    );

    assert_eq!(refusal(api.rotate("", "nobody").await), Reason::NotFound);
    assert_eq!(
        refusal(api.rotate("ES512", "").await),
        Reason::InvalidArgument
    );
}

#[tokio::test]
async fn a_profile_changes_algorithm_with_no_outage_if_the_keys_are_published_first() {
    for published_first in [true, false] {
        let clock = frozen_clock();
        let mut authority = Authority::builder().clock(&clock).start().await;
        let old = authority.admin().sign_in("ann").await;
        if published_first {
            authority.admin().rotate("EdDSA", "").await.unwrap();
            let pending = authority.admin().pending_on("EdDSA", "", "JWKS").await;
            clock.advance(5 * MINUTE);
            authority.admin().becomes_active(&pending.kid).await;
        }
        authority.stop().await;
        authority.configure("profiles.default.algorithm = 'EdDSA'");
        authority.restart().await;
        let api = authority.admin();
        if !published_first {
            assert_eq!(
                refusal(api.refresh(&old.refresh_token).await),
                Reason::Unavailable
            );
            let pending = api.pending_on("EdDSA", "", "JWKS").await;
            clock.advance(5 * MINUTE);
            api.becomes_active(&pending.kid).await;
        }
        let new = api.refresh(&old.refresh_token).await.unwrap();
        assert_eq!(jwt::header(&new.access_token)["alg"], "EdDSA");
        assert_eq!(api.verdict(&old.access_token).await, Ok(()));
    }
}
