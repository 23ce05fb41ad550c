use crate::formats::{ECDH, PROFILES};
use crate::prelude::*;
use aws_lc_rs::agreement::{ECDH_P256, PrivateKey};
use std::collections::HashSet;

/// Every secret here has 256 random bits. Anything shorter, such as an id, may be stored.
const SECRET_BYTES: usize = 32;

/// The bytes, and whatever hexadecimal or base64 text in them decodes to, from any starting point.
fn readings(bytes: &[u8]) -> Vec<Vec<u8>> {
    let mut readings = vec![bytes.to_vec()];
    for run in bytes
        .split(|byte| !byte.is_ascii_hexdigit())
        .filter(|run| run.len() >= 2 * SECRET_BYTES)
    {
        readings.extend(
            (0..2).map(|skip| hex::decode(&run[skip..][..(run.len() - skip) / 2 * 2]).unwrap()),
        );
    }
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/-_".contains(byte);
    for run in bytes
        .split(|byte| !is_base64(byte))
        .filter(|run| run.len() >= SECRET_BYTES * 4 / 3)
    {
        let run = String::from_utf8_lossy(run)
            .replace('+', "-")
            .replace('/', "_")
            + "AAA";
        readings.extend((0..4).map(|skip| jwt::decode(&run[skip..][..(run.len() - skip) / 4 * 4])));
    }
    readings
}

/// Each stretch of the readings that looks random enough to be a secret.
fn stretches(bytes: &[u8]) -> HashSet<Vec<u8>> {
    let varied = |window: &&[u8]| {
        // The first test is cheap, and passes over the empty space that makes up most of a
        // database.
        window[..4] != window[4..8]
            && (0..SECRET_BYTES)
                .filter(|&at| window[..at].contains(&window[at]))
                .count()
                < 16
    };
    let readings: HashSet<_> = readings(bytes).into_iter().collect();
    readings
        .iter()
        .flat_map(|reading| reading.windows(SECRET_BYTES).filter(varied))
        .map(Into::into)
        .collect()
}

fn holds_private_key(stretches: &HashSet<Vec<u8>>, public_point: &[u8]) -> bool {
    let mut keys = stretches
        .iter()
        .filter_map(|bytes| PrivateKey::from_private_key(&ECDH_P256, bytes).ok());
    keys.any(|key| key.compute_public_key().unwrap().as_ref() == public_point)
}

#[tokio::test]
async fn nothing_usable_at_rest_a_copy_of_the_database_holds_no_token_or_key() {
    let mut authority = Authority::start().await;
    let api = authority.admin();
    let first = api.sign_in("ann-at-rest").await;
    let second = api.refresh(&first.refresh_token).await.unwrap();
    api.revoke(Target::Token(first.access_token.clone()))
        .await
        .unwrap();
    let signature = |token: &str| token.rsplit('.').next().unwrap().to_owned();
    let secrets = [
        ("the admin key", authority.admin_key()),
        ("a client's key", api.key_for("web", Role::Issuer).await),
        (
            "the master key",
            std::fs::read_to_string(authority.data_dir().join("master.key")).unwrap(),
        ),
        ("a revoked access token", signature(&first.access_token)),
        ("a live access token", signature(&second.access_token)),
        ("a used refresh token", first.refresh_token),
        ("a live refresh token", second.refresh_token),
    ];
    let public_keys = authority.get("/.well-known/jwks.json").await.json();

    // A kill leaves the write-ahead log, and with it the earlier versions of each page.
    authority.kill().await;
    let read = |name| std::fs::read(authority.data_dir().join(name)).unwrap();
    let copy = [read("countersign.db"), read("countersign.db-wal")].concat();
    assert!(
        String::from_utf8_lossy(&copy).contains("ann-at-rest"),
        "the copy holds the session"
    );
    let stored = stretches(&copy);

    for (name, secret) in secrets {
        let parts = stretches(secret.as_bytes());
        assert!(
            !parts.is_empty() && parts.is_disjoint(&stored),
            "{name} is in the database"
        );
    }
    for jwk in public_keys["keys"].as_array().unwrap() {
        assert!(
            !holds_private_key(&stored, &jwt::public_point(jwk)),
            "a signing key is in the database"
        );
    }
}

#[tokio::test]
async fn nothing_usable_at_rest_no_opaque_token_shared_secret_or_decryption_key_is_stored_or_logged()
 {
    let mut authority = Authority::builder()
        .config(PROFILES)
        .flag("--log-level", "debug")
        .start()
        .await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let (secret, private) = (own_key::Secret::generate(), own_key::P256::generate());
    api.adopt(&secret.jwk().to_string(), "HS256", AUDIENCE)
        .await;
    api.adopt(&private.sec1(), ECDH, AUDIENCE).await;
    let mut secrets = vec![secret.0.to_vec(), private.scalar()];
    for profile in ["opaque", "stateless-opaque", "jwe-hs256"] {
        let pair = api.sign_in_with(profile).await;
        assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
        api.revoke(Target::Token(pair.access_token.clone()))
            .await
            .unwrap();
        // The end of a token, since a JWE's header names its key, and that name is stored.
        secrets.extend(
            [pair.access_token, pair.refresh_token].map(|token| token[token.len() - 68..].into()),
        );
    }
    // What a sidecar is sent includes the keys that the authority made itself.
    let own = countersign_shared::seal::SecretKey::generate();
    let hello = pb::Hello {
        public_key: own.public_key().as_bytes().into(),
        ..Watcher::hello(None)
    };
    let sent = api.keys_sent_to(hello).await.unwrap();
    secrets.push(own.open(&sent.sealed_opaque_filter).unwrap().to_vec());
    for key in sent.keys.iter().filter(|key| !key.audience.is_empty()) {
        let opened = own.open(&key.sealed_secret).unwrap();
        // In PKCS #8, a P-256 scalar follows 36 bytes of header.
        secrets.push(if key.algorithm == ECDH {
            opened[36..68].to_vec()
        } else {
            opened.to_vec()
        });
    }

    authority.kill().await;
    let read = |name| std::fs::read(authority.data_dir().join(name)).unwrap();
    let logs = authority.log() + &sidecar.log();
    let stored = stretches(
        &[
            read("countersign.db"),
            read("countersign.db-wal"),
            logs.into(),
        ]
        .concat(),
    );
    for (n, secret) in secrets.iter().enumerate() {
        let parts = stretches(secret);
        assert!(
            !parts.is_empty() && parts.is_disjoint(&stored),
            "secret {n} is in the database or a log"
        );
    }
}

#[test]
fn the_search_for_private_keys_finds_one_in_each_encoding() {
    let scalar: Vec<u8> = (1..=32).collect();
    let public = PrivateKey::from_private_key(&ECDH_P256, &scalar)
        .unwrap()
        .compute_public_key()
        .unwrap();
    let wrapped = [b"der.." as &[u8], &scalar].concat();
    for stored in [
        wrapped.clone(),
        hex::encode(&wrapped).into(),
        format!("key_{}", jwt::encode(&wrapped)).into(),
    ] {
        assert!(holds_private_key(&stretches(&stored), public.as_ref()));
    }
}
