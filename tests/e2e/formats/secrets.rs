//! JWE and HS256, whose verifiers hold secrets.

use super::{ECDH, PROFILES};
use crate::keys::kid;
use crate::prelude::*;
use countersign_shared::seal::SecretKey;
use own_key::{P256, Secret};
use prost::Message;

fn login_for(audiences: &[&str], profile: &str) -> pb::IssueRequest {
    let audience = audiences.iter().map(ToString::to_string).collect();
    pb::IssueRequest {
        audience,
        profile: profile.into(),
        ..login("ann")
    }
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

#[tokio::test]
async fn secrets_reach_only_watchers_of_their_audience_sealed_and_never_the_jwks() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (admin, secret, private) = (authority.admin(), Secret::generate(), P256::generate());
    let secrets = [
        (
            admin
                .adopt(&secret.jwk().to_string(), "HS256", AUDIENCE)
                .await,
            secret.0.to_vec(),
        ),
        (
            admin.adopt(&private.pkcs8(), ECDH, AUDIENCE).await,
            private.scalar(),
        ),
    ];
    admin
        .issue(login_for(&["billing"], "jwe-hs256"))
        .await
        .unwrap();
    let (api, own) = (
        authority.api(&admin.key_for("sidecar", Role::Verifier).await),
        SecretKey::generate(),
    );
    let hello = pb::Hello {
        public_key: own.public_key().as_bytes().into(),
        ..Watcher::hello(None)
    };

    let sent = api.keys_sent_to(hello.clone()).await.unwrap();
    for (kid, bytes) in &secrets {
        let sealed = &sent
            .keys
            .iter()
            .find(|key| key.kid == *kid)
            .unwrap()
            .sealed_secret;
        assert!(holds(&own.open(sealed).unwrap(), bytes) && !holds(&sent.encode_to_vec(), bytes));
    }
    assert!(sent.keys.iter().all(|key| key.audience != "billing"));
    assert_eq!(
        admin.keys_sent_to(hello.clone()).await.unwrap().keys.len(),
        sent.keys.len(),
        "only what is asked for"
    );
    let greedy = pb::Hello {
        audiences: vec![AUDIENCE.into(), "billing".into()],
        ..hello.clone()
    };
    assert_eq!(refusal(api.keys_sent_to(greedy).await), Reason::Forbidden);
    let weak = pb::Hello {
        public_key: vec![0; 32],
        ..hello
    };
    assert_eq!(
        refusal(api.keys_sent_to(weak).await),
        Reason::InvalidArgument
    );

    let keyless = api.keys_sent_to(Watcher::hello(None)).await.unwrap();
    assert!(
        keyless.sealed_opaque_filter.is_empty()
            && keyless.keys.iter().all(|key| key.sealed_secret.is_empty())
    );
    for jwk in admin.jwks().await["keys"].as_array().unwrap() {
        assert!(jwk["alg"] == "ES256" || jwk["alg"] == "EdDSA", "{jwk}");
        assert!(jwk.get("d").is_none() && jwk.get("k").is_none(), "{jwk}");
    }
}

#[tokio::test]
async fn a_token_has_one_audience_and_no_other_can_read_or_accept_it() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (admin, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let verifier = authority.api(&admin.key_for("sidecar", Role::Verifier).await);
    for profile in ["hs256", "jwe"] {
        assert_eq!(
            refusal(
                admin
                    .issue(login_for(&[AUDIENCE, "billing"], profile))
                    .await
            ),
            Reason::InvalidArgument
        );
        let theirs = admin
            .issue(login_for(&["billing"], profile))
            .await
            .unwrap()
            .access_token;
        assert_ne!(
            kid(&theirs),
            kid(&admin.sign_in_with(profile).await.access_token)
        );
        assert_eq!(
            [
                sidecar.verdict(&theirs).await,
                verifier.verdict(&theirs).await
            ],
            [Err(Reason::InvalidToken); 2]
        );
    }
}

#[tokio::test]
async fn one_audiences_key_vouches_for_no_other_audience() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, secret, private) = (authority.admin(), Secret::generate(), P256::generate());
    let sidecar = Sidecar::builder(&authority)
        .audience("api,billing")
        .start()
        .await;
    api.adopt(&secret.jwk().to_string(), "HS256", AUDIENCE)
        .await;
    api.adopt(&private.pkcs8(), ECDH, AUDIENCE).await;
    for audiences in [&[AUDIENCE][..], &["billing"], &[AUDIENCE, "billing"]] {
        let signed = api
            .issue(login_for(audiences, "default"))
            .await
            .unwrap()
            .access_token;
        let expected = if audiences == [AUDIENCE] {
            Ok(())
        } else {
            Err(Reason::InvalidToken)
        };
        for token in [
            secret.sign(&jwt::payload(&signed)),
            private.envelop("JWT", &signed),
        ] {
            assert_eq!(
                [sidecar.verdict(&token).await, api.verdict(&token).await],
                [expected; 2],
                "{audiences:?}"
            );
        }
    }
}

#[tokio::test]
async fn the_signature_inside_a_jwe_is_always_verified() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar, private) = (
        authority.admin(),
        Sidecar::start(&authority).await,
        P256::generate(),
    );
    api.adopt(&private.pkcs8(), ECDH, AUDIENCE).await;
    let signed = api.sign_in("ann").await.access_token;
    let (header, payload) = (jwt::header(&signed), jwt::payload(&signed));
    let unsigned = jwt::with_part(
        &signed,
        0,
        jwt::patched(header.clone(), json!({"alg": "none"})).to_string(),
    );
    let altered = jwt::patched(payload.clone(), json!({"sub": "root"})).to_string();
    let by_envelope_key = jwt::patched(header.clone(), json!({"kid": private.kid()}));

    assert_eq!(
        sidecar.verdict(&private.envelop("JWT", &signed)).await,
        Ok(())
    );
    for (content_type, content, cause) in [
        (
            "JWT",
            jwt::Signer::generate().sign(&header, &payload),
            "signature is wrong",
        ),
        (
            "JWT",
            jwt::with_part(&signed, 1, altered),
            "signature is wrong",
        ),
        ("JWT", jwt::with_part(&unsigned, 2, ""), "unsigned"),
        (
            "JWT",
            jwt::with_part(&signed, 0, by_envelope_key.to_string()),
            "not one for signing",
        ),
        ("JWT", private.envelop("JWT", &signed), "not a JWT"),
        ("JWT", payload.to_string(), "not a JWT"),
        ("json", payload.to_string(), "`cty`"),
    ] {
        let token = private.envelop(content_type, &content);
        let reply = sidecar.auth(&token).await;
        assert!(
            reply.status == 401 && reply.body.contains(cause),
            "{cause}: {reply:?}"
        );
        assert_eq!(
            api.verdict(&token).await,
            Err(Reason::InvalidToken),
            "{cause}"
        );
    }
}

#[tokio::test]
async fn a_new_audiences_key_reaches_its_sidecars_before_its_first_token() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--name", "slow")
        .start()
        .await;
    for (profile, algorithm) in [("hs256", "HS256"), ("jwe", ECDH)] {
        link.black_hole();
        let verdicts = join_all((0..8).map(async |_| {
            sidecar
                .verdict(&api.sign_in_with(profile).await.access_token)
                .await
        }));
        let (verdicts, ()) = tokio::join!(verdicts, async {
            api.pending_on(algorithm, AUDIENCE, "slow").await;
            // An audience that this sidecar does not serve is not held up by it.
            api.issue(login_for(&["billing"], profile)).await.unwrap();
            assert_eq!(
                api.key(algorithm, AUDIENCE, pb::KeyState::Active).await,
                None
            );
            link.heal();
        });
        assert_eq!(verdicts, [Ok(()); 8], "{profile}");
    }
}

#[tokio::test]
async fn one_realms_hs256_secret_vouches_for_no_other_realm() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, secret) = (authority.admin(), Secret::generate());
    let sidecar = Sidecar::builder(&authority)
        .flag("--realm", "default,other")
        .start()
        .await;
    api.adopt(&secret.jwk().to_string(), "HS256", AUDIENCE)
        .await;
    for (realm, expected) in [("default", Ok(())), ("other", Err(Reason::InvalidToken))] {
        let signed = api
            .issue(pb::IssueRequest {
                realm: realm.into(),
                ..login("ann")
            })
            .await
            .unwrap()
            .access_token;
        let token = secret.sign(&jwt::payload(&signed));
        assert_eq!(
            [sidecar.verdict(&token).await, api.verdict(&token).await],
            [expected; 2],
            "{realm}"
        );
    }
}
