//! Tokens that must be refused, each with a reason that says why.

use crate::prelude::*;

#[tokio::test]
async fn a_good_signature_does_not_excuse_a_bad_header_or_bad_claims() {
    let (stand_in, sidecar, _stream) = StandIn::with_sidecar().await;
    assert_eq!(
        sidecar.verdict(&stand_in.token(json!({}), json!({}))).await,
        Ok(())
    );
    for (header, claims, why) in [
        (json!({"alg": "none"}), json!({}), "`alg`"),
        (json!({"alg": "ES384"}), json!({}), "`alg`"),
        (json!({"crit": ["x"], "x": 1}), json!({}), "`crit`"),
        (json!({"typ": "JWT"}), json!({}), "`typ`"),
        (json!({"typ": null}), json!({}), "`typ`"),
        (json!({}), json!({"iss": "https://other.test"}), "`iss`"),
        (json!({}), json!({"iss": null}), "`iss`"),
        (json!({}), json!({"exp": null}), "`exp`"),
        (json!({}), json!({"nbf": 1_i64 << 40}), "not valid before"),
        (json!({}), json!({"realm": "staff"}), "realm"),
        (
            json!({}),
            json!({"padding": "x".repeat(16 * 1024)}),
            "16 KiB",
        ),
    ] {
        let reply = sidecar.auth(&stand_in.token(header, claims)).await;
        assert!(
            reply.verdict() == Err(Reason::InvalidToken) && reply.body.contains(why),
            "{why}: {reply:?}"
        );
    }
}

#[tokio::test]
async fn forgeries_are_refused_alike_by_the_sidecar_and_the_authority() {
    let authority = Authority::start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let token = api.sign_in("ann").await.access_token;
    let (header, payload) = (jwt::header(&token), jwt::payload(&token));
    // With the real token cached, a cache that went by less than the whole token would let these
    // in.
    assert_eq!(sidecar.verdict(&token).await, Ok(()));

    let with_header =
        |changes| jwt::with_part(&token, 0, jwt::patched(header.clone(), changes).to_string());
    let keyed_by_the_public_key = {
        use aws_lc_rs::hmac::{HMAC_SHA256, Key, sign};
        let jwks = authority.get("/.well-known/jwks.json").await.json();
        let (key, token) = (
            jwt::public_point(&jwks["keys"][0]),
            with_header(json!({"alg": "HS256"})),
        );
        jwt::with_part(
            &token,
            2,
            sign(
                &Key::new(HMAC_SHA256, &key),
                token.rsplit_once('.').unwrap().0.as_bytes(),
            ),
        )
    };
    let (stranger, key_server) = (jwt::Signer::generate(), Proxy::to(authority.http()).await);
    let pointers = json!({"jwk": stranger.jwk(), "jku": key_server.url(), "x5u": key_server.url()});

    for (forgery, why) in [
        (
            jwt::with_part(&with_header(json!({"alg": "none"})), 2, ""),
            "unsigned",
        ),
        (keyed_by_the_public_key, "`alg`"),
        (
            jwt::with_part(
                &token,
                1,
                jwt::patched(payload.clone(), json!({"sub": "root"})).to_string(),
            ),
            "signature",
        ),
        (jwt::with_part(&token, 2, [0; 64]), "signature"),
        (jwt::with_part(&token, 2, ""), "signature"),
        (
            stranger.sign(&jwt::patched(header.clone(), pointers), &payload),
            "signature",
        ),
        (format!("{token}.x"), "three parts"),
        ("junk".into(), "three parts"),
    ] {
        let (local, remote) = (
            sidecar.verify(&forgery, &[]).await.unwrap(),
            api.introspect(&forgery).await.unwrap(),
        );
        assert!(
            !local.valid && local.reason == "INVALID_TOKEN" && local.detail.contains(why),
            "{why}: {local:?}"
        );
        assert_eq!(
            (remote.active, remote.reason, remote.detail),
            (false, local.reason, local.detail)
        );
    }
    assert_eq!(key_server.connections(), 0);
}

#[tokio::test]
async fn neither_token_of_a_pair_can_stand_in_for_the_other() {
    let authority = Authority::start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let pair = api.sign_in("ann").await;

    let reply = sidecar.auth(&pair.refresh_token).await;
    assert!(
        reply.verdict() == Err(Reason::InvalidToken) && reply.body.contains("refresh token"),
        "{reply:?}"
    );
    assert_eq!(
        refusal(api.refresh(&pair.access_token).await),
        Reason::InvalidToken
    );
}

#[tokio::test]
async fn tokens_of_another_authority_with_the_same_issuer_are_refused() {
    let (ours, theirs) = tokio::join!(Authority::start(), Authority::start());
    let (api, sidecar) = (ours.admin(), Sidecar::start(&ours).await);
    let pair = theirs.admin().sign_in("ann").await;

    assert_eq!(
        sidecar.verdict(&pair.access_token).await,
        Err(Reason::InvalidToken)
    );
    assert_eq!(
        refusal(api.refresh(&pair.refresh_token).await),
        Reason::InvalidToken
    );
    assert_eq!(
        refusal(api.revoke(Target::Token(pair.access_token)).await),
        Reason::InvalidToken
    );
}
