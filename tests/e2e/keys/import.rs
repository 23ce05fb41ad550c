use super::kid;
use crate::formats::{ECDH, PROFILES};
use crate::prelude::*;
use aws_lc_rs::rsa::KeySize;
use own_key::{P256, Rsa, Secret, pem, thumbprint};

#[tokio::test]
async fn a_key_imported_from_pem_or_jwk_protects_the_next_token() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let [a, b, c, d, e, f] = std::array::from_fn(|_| P256::generate());
    let ((ed25519, ed25519_kid), secret, phrase) =
        (own_key::ed25519(), Secret::generate(), "p".repeat(32));
    let phrase_kid = thumbprint(&json!({"kty": "oct", "k": jwt::encode(&phrase)}));
    let mut tokens = Vec::new();
    for (text, algorithm, audience, profile, expected) in [
        (a.pkcs8(), "", "", "default", a.kid()),
        (b.sec1(), "", "", "default", b.kid()),
        (
            jwt::patched(c.jwk(), json!({"kid": "mine"})).to_string(),
            "",
            "",
            "default",
            c.kid(),
        ),
        (
            json!({"keys": [d.jwk()]}).to_string(),
            "",
            "",
            "default",
            d.kid(),
        ),
        (e.sec1(), ECDH, AUDIENCE, "jwe", e.kid()),
        (
            jwt::patched(f.jwk(), json!({"alg": ECDH})).to_string(),
            "",
            AUDIENCE,
            "jwe",
            f.kid(),
        ),
        (ed25519, "", "", "eddsa", ed25519_kid),
        (
            secret.jwk().to_string(),
            "",
            AUDIENCE,
            "hs256",
            thumbprint(&secret.jwk()),
        ),
        (phrase + "\n", "HS256", AUDIENCE, "hs256", phrase_kid),
    ] {
        assert_eq!(
            api.adopt(&text, algorithm, audience).await,
            expected,
            "{text}"
        );
        let token = api.sign_in_with(profile).await.access_token;
        assert_eq!(kid(&token), expected);
        tokens.push(token);
    }
    for token in tokens {
        assert_eq!(sidecar.verdict(&token).await, Ok(()));
    }
}

#[tokio::test]
async fn a_weak_public_or_damaged_key_is_refused_with_the_cause_and_is_never_quoted() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let (before, key, small) = (
        api.all_keys().await,
        P256::generate(),
        Rsa::generate(KeySize::Rsa2048).await,
    );
    let (short, scalar) = ("s".repeat(31), jwt::encode(key.scalar()));
    for (text, algorithm, audience, cause) in [
        (small.pkcs1(), "", "", "has 2048 bits; RS256 needs 4096"),
        (
            small.pkcs8(),
            "RS256",
            "",
            "has 2048 bits; RS256 needs 4096",
        ),
        (
            short.clone(),
            "HS256",
            AUDIENCE,
            "has 31 bytes; HS256 needs 32",
        ),
        (
            json!({"kty": "oct", "k": jwt::encode(&short)}).to_string(),
            "",
            AUDIENCE,
            "has 31 bytes",
        ),
        (
            Secret::generate().jwk().to_string(),
            "",
            "",
            "audience must be set",
        ),
        (key.pkcs8(), "", AUDIENCE, "audience must be empty"),
        (key.pkcs8(), "EdDSA", "", "not of the kind"),
        (key.pkcs8(), "HS256", AUDIENCE, "not of the kind"),
        (key.public_jwk().to_string(), "", "", "not a private key"),
        (
            pem("PUBLIC KEY", [1; 91]),
            "HS256",
            AUDIENCE,
            "no private key",
        ),
        (
            pem("ENCRYPTED PRIVATE KEY", [1; 91]),
            "",
            "",
            "is encrypted",
        ),
        (pem("PRIVATE KEY", [1; 91]), "", "", "is damaged"),
        (key.pkcs8()[..100].into(), "", "", "cut short"),
        (key.pkcs8() + &key.sec1(), "", "", "several"),
        (
            jwt::patched(P256::generate().jwk(), json!({"d": scalar})).to_string(),
            "",
            "",
            "does not belong",
        ),
        (String::new(), "", "", "neither PEM nor"),
    ] {
        let result = api.import(&text, algorithm, audience).await;
        let message = result.clone().unwrap_err().message().to_owned();
        assert_eq!(refusal(result), Reason::InvalidArgument, "{cause}");
        assert!(
            message.contains(cause) && !message.contains(&scalar) && !message.contains(&short),
            "{message}"
        );
    }
    assert_eq!(api.all_keys().await, before);
}

#[tokio::test]
async fn an_imported_key_waits_its_turn_serves_one_set_and_cannot_return_once_revoked() {
    let authority = Authority::start().await;
    let (api, key) = (authority.admin(), P256::generate());
    api.import(&key.pkcs8(), "", "").await.unwrap();
    assert_eq!(api.pending_on("ES256", "", "JWKS").await.kid, key.kid());
    assert!(api.publishes(&key.kid()).await);
    assert_ne!(kid(&api.sign_in("ann").await.access_token), key.kid());

    assert_eq!(
        refusal(api.import(&key.sec1(), "", "").await),
        Reason::AlreadyExists
    );
    assert_eq!(
        refusal(api.import(&key.pkcs8(), ECDH, AUDIENCE).await),
        Reason::AlreadyExists
    );
    api.revoke_key(&key.kid()).await.unwrap();
    assert_eq!(
        refusal(api.import(&key.jwk().to_string(), "", "").await),
        Reason::FailedPrecondition
    );
}
