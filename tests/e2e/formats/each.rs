//! What holds of every format. RSA keys are slow to make, so one test runs all the checks on them.

use super::{ECDH, PROFILES, QUICK};
use crate::prelude::*;
use aws_lc_rs::rsa::KeySize;
use countersign_shared::wire;
use own_key::{P256, Rsa, Secret};

const OAEP: &str = "RSA-OAEP-256";
const RSA_PROFILES: &str = "
[profiles]
rs256 = { algorithm = 'RS256' }
jwe-rsa = { format = 'jwe', encryption = 'RSA-OAEP-256' }
jwe-rs256 = { format = 'jwe', algorithm = 'RS256', encryption = 'RSA-OAEP-256' }
";

#[tokio::test]
async fn one_sidecar_takes_every_format_from_issue_to_revocation() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let sidecar = Sidecar::start(&authority).await;
    for profile in QUICK {
        check_life(&authority, &sidecar, profile).await;
    }
}

#[tokio::test]
async fn every_format_expires() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(PROFILES)
        .clock(&clock)
        .start()
        .await;
    let (api, sidecar) = (
        authority.admin(),
        Sidecar::builder(&authority).clock(&clock).start().await,
    );
    let mut tokens = Vec::new();
    for profile in QUICK {
        let request = pb::IssueRequest {
            profile: profile.to_string(),
            access_ttl: seconds(10),
            ..login("ann")
        };
        tokens.push(api.issue(request).await.unwrap().access_token);
    }
    for (step, verdict) in [(39 * SECOND, Ok(())), (SECOND, Err(Reason::TokenExpired))] {
        clock.advance(step);
        for token in &tokens {
            assert_eq!(
                (sidecar.verdict(token).await, api.verdict(token).await),
                (verdict, verdict),
                "{token}"
            );
        }
    }
}

#[tokio::test]
async fn jwcrypto_verifies_and_decrypts_every_format() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (secret, private) = (
        Secret::generate().jwk().to_string(),
        P256::generate().pkcs8(),
    );
    authority.admin().adopt(&secret, "HS256", AUDIENCE).await;
    authority.admin().adopt(&private, ECDH, AUDIENCE).await;
    let expected = [
        ("default", "ES256"),
        ("eddsa", "EdDSA"),
        ("hs256", "HS256"),
        ("jwe", "ECDH-ES+A256KW ES256"),
        ("jwe-eddsa", "ECDH-ES+A256KW EdDSA"),
        ("jwe-hs256", "ECDH-ES+A256KW HS256"),
        ("stateless", "ES256 dir"),
    ];
    check_with_jwcrypto(&authority, &[secret, private], &expected).await;
}

#[tokio::test]
async fn the_rsa_formats_pass_every_check_with_generated_and_imported_keys() {
    let authority = Authority::builder()
        .config(format!("keys.jwks_max_age = '0s'{RSA_PROFILES}"))
        .start()
        .await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    // Made ahead, since a login waits only so long for a first key.
    api.rotate(OAEP, AUDIENCE).await.unwrap();
    until("the first key", async || {
        api.key(OAEP, AUDIENCE, pb::KeyState::Active).await
    })
    .await;
    for jwk in api.jwks().await["keys"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|jwk| jwk["kty"] == "RSA")
    {
        assert_eq!(
            (
                &jwk["alg"],
                jwt::decode(jwk["n"].as_str().unwrap()).len() * 8
            ),
            (&json!("RS256"), 4096)
        );
    }
    for profile in ["rs256", "jwe-rsa", "jwe-rs256"] {
        check_life(&authority, &sidecar, profile).await;
        check_kinds_stay_apart(&api, &sidecar, profile).await;
    }

    let (signing, decrypting) = tokio::join!(
        Rsa::generate(KeySize::Rsa4096),
        Rsa::generate(KeySize::Rsa2048)
    );
    api.adopt(&signing.pkcs1(), "", "").await;
    assert_eq!(
        refusal(api.import(&signing.pkcs8(), "", "").await),
        Reason::AlreadyExists
    );
    api.adopt(&decrypting.pkcs8(), OAEP, AUDIENCE).await;
    assert_eq!(
        sidecar
            .verdict(&api.sign_in_with("jwe-rs256").await.access_token)
            .await,
        Ok(())
    );
    let expected = [
        ("rs256", "RS256"),
        ("jwe-rsa", "RSA-OAEP-256 ES256"),
        ("jwe-rs256", "RSA-OAEP-256 RS256"),
    ];
    check_with_jwcrypto(&authority, &[decrypting.pkcs8()], &expected).await;
}

async fn check_life(authority: &Authority, sidecar: &Sidecar, profile: &str) {
    let (api, own) = (
        authority.admin(),
        json!({"seats": 42, "org": {"name": "Zoë", "share": 0.5}}),
    );
    let (profile_name, scopes) = (profile.into(), vec!["read".into()]);
    let request = pb::IssueRequest {
        profile: profile_name,
        scopes,
        claims: claims(own.clone()),
        ..login("ann")
    };
    let first = api.issue(request).await.unwrap();
    let second = api.refresh(&first.refresh_token).await.unwrap();
    let verdicts = async |token: &str| [sidecar.verdict(token).await, api.verdict(token).await];
    let inspect = async |token: &str| {
        let output = authority
            .cli(&["token", "inspect", token, "--audience", AUDIENCE, "--json"])
            .await;
        (
            output.status.success(),
            serde_json::from_str::<Value>(&output.stdout).unwrap(),
        )
    };

    let token = &second.access_token;
    assert_eq!(
        sidecar.auth(token).await.header("x-auth-session"),
        first.session_id,
        "{profile}"
    );
    let found = api.introspect(token).await.unwrap().claims;
    assert_eq!(
        sidecar.verify(token, &["read"]).await.unwrap().claims,
        found,
        "{profile}"
    );
    let found = Value::from(wire::to_object(found.unwrap()).unwrap());
    assert_eq!(jwt::patched(found.clone(), own), found, "{profile}");
    let (is_valid, shown) = inspect(token).await;
    assert_eq!((is_valid, &shown["claims"]), (true, &found), "{profile}");
    assert!(inspect(&second.refresh_token).await.0, "{profile}");

    let (mut altered, at) = (token.clone(), token.len() - 10);
    altered.replace_range(
        at..=at,
        if token[at..].starts_with('A') {
            "B"
        } else {
            "A"
        },
    );
    assert_eq!(
        verdicts(&altered).await,
        [Err(Reason::InvalidToken); 2],
        "{profile}"
    );

    api.revoke_confirmed(Target::Token(token.clone())).await;
    assert_eq!(
        verdicts(token).await,
        [Err(Reason::TokenRevoked); 2],
        "{profile}"
    );
    let (is_valid, shown) = inspect(token).await;
    assert_eq!(
        (is_valid, &shown["reason"]),
        (false, &json!("TOKEN_REVOKED")),
        "{profile}"
    );
    assert_eq!(
        verdicts(&first.access_token).await,
        [Ok(()); 2],
        "{profile}"
    );

    api.revoke_confirmed(Target::Token(second.refresh_token.clone()))
        .await;
    assert_eq!(
        verdicts(&first.access_token).await,
        [Err(Reason::TokenRevoked); 2],
        "{profile}"
    );
    assert_eq!(
        refusal(api.refresh(&second.refresh_token).await),
        Reason::TokenRevoked,
        "{profile}"
    );
}

/// Neither token of a pair passes for the other, and trying harms neither.
pub async fn check_kinds_stay_apart(api: &Api, sidecar: &Sidecar, profile: &str) {
    let pair = api.sign_in_with(profile).await;
    let reply = sidecar.auth(&pair.refresh_token).await;
    assert!(
        reply.status == 401 && reply.body.contains("this is a refresh token"),
        "{profile}: {reply:?}"
    );
    assert!(
        !sidecar
            .verify(&pair.refresh_token, &[])
            .await
            .unwrap()
            .valid,
        "{profile}"
    );
    assert_eq!(
        refusal(api.refresh(&pair.access_token).await),
        Reason::InvalidToken,
        "{profile}"
    );
    assert_eq!(
        sidecar.verdict(&pair.access_token).await,
        Ok(()),
        "{profile}"
    );
    api.refresh(&pair.refresh_token).await.unwrap();
}

/// `expected` has the algorithms of each profile's access token, outermost first, and then of a
/// JOSE refresh token.
async fn check_with_jwcrypto(
    authority: &Authority,
    private_keys: &[String],
    expected: &[(&str, &str)],
) {
    let Some(mut python) = tools::python() else {
        return;
    };
    let (api, mut pairs) = (authority.admin(), Vec::new());
    for (profile, _) in expected {
        let pair = api.sign_in_with(profile).await;
        pairs.push(json!({"access": pair.access_token, "refresh": pair.refresh_token, "session": pair.session_id}));
    }
    let job = json!({
        "issuer": ISSUER, "audience": AUDIENCE, "data_dir": authority.data_dir(),
        "jwks": api.jwks().await, "private_keys": private_keys, "pairs": pairs,
    });
    python
        .arg("tests/python/open_tokens.py")
        .arg(authority.write("job.json", job.to_string()));
    let opened = run(&mut python).await.success();
    assert_eq!(
        opened.lines().collect::<Vec<_>>(),
        expected
            .iter()
            .map(|(_, layers)| *layers)
            .collect::<Vec<_>>()
    );
}
