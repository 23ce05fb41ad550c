//! The examples of RFC 7520 and RFC 8037, from ietf-jose/cookbook. They are read from beside the
//! repository.

use crate::prelude::*;
use countersign_shared::jws::{Jws, VerifyingKey};
use std::{io::Write, path::Path};

const FOLDER: &str = "../shared/vectors/jose-cookbook";
const SIGNATURES: [&str; 3] = [
    "4_1.rsa_v15_signature",
    "4_4.hmac-sha2_integrity_protection",
    "ed25519_signature",
];

fn examples<const N: usize>(names: [&str; N]) -> Option<[Value; N]> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("..")
        .join(FOLDER);
    if !folder.is_dir() {
        let test = std::thread::current();
        // `eprintln!` is captured, and so hidden, when a test passes.
        let _ = writeln!(
            std::io::stderr(),
            "SKIPPED {}: it needs {FOLDER}",
            test.name().unwrap_or("a test")
        );
        return None;
    }
    Some(names.map(|name| {
        serde_json::from_slice(&std::fs::read(folder.join(format!("{name}.json"))).unwrap())
            .unwrap()
    }))
}

fn text<'a>(example: &'a Value, pointer: &str) -> &'a str {
    example.pointer(pointer).and_then(Value::as_str).unwrap()
}

#[test]
fn the_signatures_verify_and_do_not_once_altered() {
    let Some([rsa_key, secret]) =
        examples(["3_3.rsa_public_key", "3_5.symmetric_key_mac_computation"])
    else {
        return;
    };
    let [rsa, hmac, ed25519] = examples(SIGNATURES).unwrap();
    let ed25519_key = jwt::patched(ed25519["input"]["key"].clone(), json!({"d": null}));
    for (example, key) in [
        (rsa, VerifyingKey::from_jwk("RS256", &rsa_key.to_string())),
        (
            hmac,
            VerifyingKey::from_secret("HS256", &jwt::decode(text(&secret, "/k"))),
        ),
        (
            ed25519,
            VerifyingKey::from_jwk("EdDSA", &ed25519_key.to_string()),
        ),
    ] {
        let (token, key) = (text(&example, "/output/compact"), key.unwrap());
        assert_eq!(
            Jws::parse(token).unwrap().verify(&key).unwrap(),
            text(&example, "/input/payload").as_bytes()
        );
        assert!(
            Jws::parse(&jwt::with_part(token, 1, "another"))
                .unwrap()
                .verify(&key)
                .is_err()
        );
    }
}

#[tokio::test]
async fn the_keys_import_where_they_are_strong_enough() {
    let Some(examples) = examples(SIGNATURES) else {
        return;
    };
    let [rsa, secret, ed25519] = examples.map(|example| example["input"]["key"].clone());
    let authority = Authority::start().await;
    let api = authority.admin();
    let refused = api.import(&rsa.to_string(), "RS256", "").await.unwrap_err();
    assert!(refused.message().contains("has 2048 bits"), "{refused:?}");
    for (jwk, asked, audience, algorithm) in [
        (secret, "", AUDIENCE, "HS256"),
        (ed25519, "", "", "EdDSA"),
        (rsa, "RSA-OAEP-256", AUDIENCE, "RSA-OAEP-256"),
    ] {
        let key = api.import(&jwk.to_string(), asked, audience).await.unwrap();
        assert_eq!(
            (key.kid, key.algorithm.as_str()),
            (own_key::thumbprint(&jwk), algorithm)
        );
    }
}

#[tokio::test]
async fn the_compressed_example_is_refused_for_its_zip() {
    let Some([example]) = examples(["5_9.compressed_content"]) else {
        return;
    };
    let authority = Authority::start().await;
    let reply = Sidecar::start(&authority)
        .await
        .auth(text(&example, "/output/compact"))
        .await;
    assert!(
        reply.status == 401 && reply.body.contains("`zip`"),
        "{reply:?}"
    );
}
