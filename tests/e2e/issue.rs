//! What `Issue` puts in a token, and what `Introspect` and the JWKS say about it.

use crate::prelude::*;
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use countersign_shared::wire;
use pb::key_service_client::KeyServiceClient;

#[tokio::test]
async fn an_access_token_is_an_rfc_9068_jwt_with_what_was_asked_for() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let request = pb::IssueRequest {
        audience: vec!["api".into(), "billing".into()],
        scopes: vec!["read".into(), "write".into()],
        claims: claims(json!({"plan": "pro"})),
        client_id: "web".into(),
        device_id: "phone".into(),
        ..login("ann")
    };
    let pair = authority.admin().issue(request).await.unwrap();

    let (header, payload, now) = (
        jwt::header(&pair.access_token),
        jwt::payload(&pair.access_token),
        clock.now(),
    );
    assert_eq!(
        jwt::patched(header, json!({"kid": null})),
        json!({"alg": "ES256", "typ": "at+jwt"})
    );
    assert!(
        payload["rev"].is_u64() && jwt::id(&pair.access_token).len() == 32,
        "{payload}"
    );
    let expected = json!({
        "iss": ISSUER, "sub": "ann", "aud": ["api", "billing"], "scope": "read write", "client_id": "web",
        "iat": now.seconds(), "nbf": now.seconds(), "exp": now.seconds() + 900,
        "sid": pair.session_id, "realm": "default", "device_id": "phone", "plan": "pro",
    });
    assert_eq!(
        jwt::patched(payload, json!({"jti": null, "rev": null})),
        expected
    );
    assert_eq!(pair.access_expires_at, Some((now + 15 * MINUTE).into()));
    assert_eq!(
        pair.refresh_expires_at,
        Some((now + 7 * 1440 * MINUTE).into())
    );
}

#[tokio::test]
async fn the_audience_and_the_application_default_to_the_callers() {
    let authority = Authority::start().await;
    let api = authority.api(&authority.admin().key_for("shop", Role::Issuer).await);
    let bare = pb::IssueRequest {
        audience: vec![],
        ..login("ann")
    };

    let payload = jwt::payload(&api.issue(bare.clone()).await.unwrap().access_token);
    assert_eq!(
        (&payload["aud"], &payload["client_id"]),
        (&json!("api"), &json!("shop"))
    );
    assert_eq!(
        refusal(authority.admin().issue(bare).await),
        Reason::InvalidArgument
    );
}

#[tokio::test]
async fn whole_numbers_stay_whole_in_the_first_token_and_after_a_refresh() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let custom = json!({"n": [42, -7, 1.5, {"id": 9_007_199_254_740_991_i64}, null, true]});
    let first = api
        .issue(pb::IssueRequest {
            claims: claims(custom),
            ..login("ann")
        })
        .await
        .unwrap();

    for pair in [api.refresh(&first.refresh_token).await.unwrap(), first] {
        let text = String::from_utf8(jwt::part(&pair.access_token, 1)).unwrap();
        assert!(
            text.contains(r#""n":[42,-7,1.5,{"id":9007199254740991},null,true]"#),
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_call_may_shorten_the_lifetimes_of_its_profile_but_not_lengthen_them() {
    let clock = frozen_clock();
    let config = "profiles.kiosk = { access_ttl = '100s', refresh_ttl = '1000s' }";
    let authority = Authority::builder()
        .config(config)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();

    for (access_ttl, refresh_ttl, granted) in [
        (None, None, [100, 1000]),
        (seconds(10), seconds(500), [10, 500]),
        (seconds(101), seconds(i64::MAX), [100, 1000]),
    ] {
        let request = pb::IssueRequest {
            profile: "kiosk".into(),
            access_ttl,
            refresh_ttl,
            ..login("ann")
        };
        let first = api.issue(request).await.unwrap();
        for pair in [api.refresh(&first.refresh_token).await.unwrap(), first] {
            let ends =
                [pair.access_expires_at, pair.refresh_expires_at].map(|end| end.unwrap().seconds);
            assert_eq!(ends.map(|end| end - clock.now().seconds()), granted);
            assert_eq!(jwt::payload(&pair.access_token)["exp"], ends[0]);
        }
    }
}

#[tokio::test]
async fn a_cached_token_expires_once_the_configured_leeway_has_passed() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config("clock_leeway = '5s'")
        .clock(&clock)
        .start()
        .await;
    let (api, sidecar) = (
        authority.admin(),
        Sidecar::builder(&authority).clock(&clock).start().await,
    );
    let token = api
        .issue(pb::IssueRequest {
            access_ttl: seconds(10),
            ..login("ann")
        })
        .await
        .unwrap()
        .access_token;

    for (step, verdict) in [(0, Ok(())), (14, Ok(())), (1, Err(Reason::TokenExpired))] {
        clock.advance(step * SECOND);
        assert_eq!(
            [sidecar.verdict(&token).await, api.verdict(&token).await],
            [verdict; 2]
        );
    }
}

#[tokio::test]
async fn introspect_gives_every_claim_of_an_access_token() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let request = pb::IssueRequest {
        claims: claims(json!({"teams": [1, 2]})),
        ..login("ann")
    };
    let token = api.issue(request).await.unwrap().access_token;

    let answer = api.introspect(&token).await.unwrap();
    assert!(answer.active);
    assert_eq!(
        Value::from(wire::to_object(answer.claims.unwrap()).unwrap()),
        jwt::payload(&token)
    );
}

#[tokio::test]
async fn introspect_neither_uses_up_a_refresh_token_nor_counts_as_reuse() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    let first = api.sign_in("ann").await;

    let claims = wire::to_object(
        api.introspect(&first.refresh_token)
            .await
            .unwrap()
            .claims
            .unwrap(),
    )
    .unwrap();
    assert_eq!(
        [&claims["token_type"], &claims["sub"], &claims["sid"]],
        ["refresh_token", "ann", &first.session_id]
    );
    let other = authority.api(&api.key_for("other", Role::Issuer).await);
    assert!(other.verdict(&first.refresh_token).await.is_err());

    clock.advance(MINUTE);
    let second = api.refresh(&first.refresh_token).await.unwrap();
    clock.advance(MINUTE);
    assert!(api.verdict(&first.refresh_token).await.is_err());
    api.refresh(&second.refresh_token).await.unwrap();
}

#[tokio::test]
async fn the_jwks_is_public_cacheable_and_enough_to_verify_a_token() {
    let authority = Authority::builder()
        .config("keys.jwks_max_age = '2m'")
        .start()
        .await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let reply = authority.get("/.well-known/jwks.json").await;
    assert!(
        reply.header("cache-control").contains("max-age=120"),
        "{reply:?}"
    );
    assert!(reply.header("content-type").contains("json"), "{reply:?}");

    let jwks = reply.json();
    let over_grpc = KeyServiceClient::new(channel(&authority.url()))
        .get_jwks(pb::GetJwksRequest {})
        .await
        .unwrap();
    assert_eq!(
        serde_json::from_str::<Value>(&over_grpc.get_ref().jwks).unwrap(),
        jwks
    );

    let keys = jwks["keys"].as_array().unwrap();
    assert!(keys.iter().all(|key| key.get("d").is_none()));
    let key = keys
        .iter()
        .find(|key| key["kid"] == jwt::header(&token)["kid"])
        .unwrap();
    let canonical = format!(
        r#"{{"crv":"P-256","kty":"EC","x":{},"y":{}}}"#,
        key["x"], key["y"]
    );
    assert_eq!(
        key["kid"],
        jwt::encode(digest(&SHA256, canonical.as_bytes())),
        "the RFC 7638 thumbprint"
    );
    let public = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, jwt::public_point(key));
    public
        .verify(
            token.rsplit_once('.').unwrap().0.as_bytes(),
            &jwt::part(&token, 2),
        )
        .unwrap();
}
