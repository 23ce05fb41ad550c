//! What particular providers put in their tokens and keys.

use super::*;

#[tokio::test]
async fn a_bound_token_or_a_logout_token_is_no_bearer_token() {
    let clock = frozen_clock();
    let [plain, guarded] = ["plain", "guarded"].map(|realm| Foreign::new(realm, &clock));
    let rig = Rig::start(
        &(plain.entry("") + &guarded.entry("gateway_checks_binding = true")),
        "plain,guarded",
        &clock,
    )
    .await;
    for binding in [json!({"jkt": "abc"}), json!({"x5t#S256": "abc"})] {
        let bound = plain.token(json!({"cnf": binding}));
        assert_eq!(rig.sidecar.verdict(&bound).await, INVALID);
        assert_eq!(
            rig.verdict(&guarded.token(json!({"cnf": binding}))).await,
            Ok(())
        );
    }
    assert_eq!(
        rig.verdict(&plain.token_with(json!({"typ": "logout+jwt"}), json!({})))
            .await,
        INVALID
    );
}

#[tokio::test]
async fn a_claim_below_a_name_with_dots_can_be_required_or_refused() {
    let clock = frozen_clock();
    let cluster = Foreign::new("cluster", &clock);
    let terms = "access_claims = {'kubernetes.io.namespace' = 'shop'}\nrefresh_claims = {'kubernetes.io.pod.name' = 'debug'}";
    let rig = Rig::start(&cluster.entry(terms), "cluster", &clock).await;
    for (namespace, pod, verdict) in [
        ("shop", "web", Ok(())),
        ("other", "web", INVALID),
        ("shop", "debug", INVALID),
    ] {
        let token =
            cluster.token(json!({"kubernetes.io": {"namespace": namespace, "pod": {"name": pod}}}));
        assert_eq!(rig.verdict(&token).await, verdict, "{namespace} {pod}");
    }
}

#[tokio::test]
async fn a_realm_has_several_spellings_of_iss_and_a_key_signs_only_for_its_own_issuer() {
    let clock = frozen_clock();
    let [shared, own, others] = [(); 3].map(|()| Foreign::new("idp", &clock));
    let named = |issuer: &Foreign, name: &str| jwt::patched(issuer.jwk(), json!({"issuer": name}));
    let keys = [
        named(&shared, "https://idp.test/{tenantid}/v2"),
        named(&own, "idp.test"),
        named(&others, "https://idp.test/b/v2"),
    ];
    let entry = shared.table(&format!(
        "public_key_file = {}",
        shared.file(json!({"keys": keys}).to_string())
    ));
    let rig = Rig::start(
        &entry.replace(
            "'https://idp.test'",
            "['https://idp.test/a/v2', 'idp.test']",
        ),
        "idp",
        &clock,
    )
    .await;
    let token = |issuer: &Foreign, iss| issuer.token(json!({"iss": iss}));
    let good = [
        token(&shared, "https://idp.test/a/v2"),
        token(&own, "idp.test"),
    ];
    for bad in [
        token(&others, "https://idp.test/a/v2"),
        token(&shared, "idp.test"),
        token(&shared, "https://idp.test/b/v2"),
    ] {
        assert_eq!(rig.verdict(&bad).await, INVALID);
    }
    assert_eq!(
        join_all(good.iter().map(|token| rig.verdict(token))).await,
        [Ok(()); 2]
    );
    rig.revoke("idp", Target::Subject("ann".into())).await;
    assert_eq!(
        join_all(good.iter().map(|token| rig.verdict(token))).await,
        [REVOKED; 2]
    );
}

#[tokio::test]
async fn where_iat_is_dated_back_a_revoked_subject_can_sign_in_again_at_once() {
    let clock = frozen_clock();
    let entra = Foreign::new("entra", &clock);
    let rig = Rig::start(&entra.entry("iat_backdated_by = '5m'"), "entra", &clock).await;
    let sign_in = || entra.token(json!({"iat": entra.now() - 300, "exp": entra.now() + 3000}));
    let before = sign_in();
    rig.revoke("entra", Target::Subject("ann".into())).await;
    clock.advance(SECOND);
    assert_eq!(
        [rig.verdict(&before).await, rig.verdict(&sign_in()).await],
        [REVOKED, Ok(())]
    );
}

#[tokio::test]
async fn an_rsa_modulus_with_a_leading_zero_verifies() {
    use aws_lc_rs::{rand::SystemRandom, rsa, signature::KeyPair, signature::RSA_PKCS1_SHA256};
    let (java, key) = (
        Foreign::new("java", &Clock::system()),
        rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap(),
    );
    let modulus = [
        &[0],
        key.public_key().modulus().big_endian_without_leading_zero(),
    ]
    .concat();
    let file = java.file(
        json!({"kty": "RSA", "kid": "java", "n": jwt::encode(modulus), "e": "AQAB"}).to_string(),
    );
    let signed = [
        json!({"alg": "RS256", "kid": "java"}),
        java.claims(json!({})),
    ]
    .map(|part| jwt::encode(part.to_string()))
    .join(".");
    let mut signature = [0; 256];
    key.sign(
        &RSA_PKCS1_SHA256,
        &SystemRandom::new(),
        signed.as_bytes(),
        &mut signature,
    )
    .unwrap();
    let rig = Rig::launch(
        &java
            .table(&format!("public_key_file = {file}"))
            .replace("ES256", "RS256"),
        "java",
    )
    .await;
    assert_eq!(
        rig.verdict(&format!("{signed}.{}", jwt::encode(signature)))
            .await,
        Ok(())
    );
}
