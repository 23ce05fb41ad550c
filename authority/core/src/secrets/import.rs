//! Reads the keys that operators bring. No error quotes any part of one.

use super::private_key::{Kind, PrivateKey};
use crate::model::Algorithm;
use aws_lc_rs::rsa;
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_shared::{claims::Object, jws};
use josekit::jwk::{Jwk, KeyPair, alg::rsa::RsaKeyPair};
use p256::pkcs8::DecodePrivateKey;
use zeroize::Zeroizing;

const KINDS: &str = "P-256, Ed25519, or RSA of 2048 to 8192 bits";

/// The key in `text` and its algorithm. The error completes a sentence that starts with "key".
pub fn read(text: &str, asked: Option<Algorithm>) -> Result<(PrivateKey, Algorithm), String> {
    let text = text.trim_start_matches('\u{feff}').trim();
    let (key, named) = if text.contains("-----BEGIN ") {
        (from_pem(text)?, None)
    } else if text.starts_with('{') {
        from_jwk(text)?
    } else if asked == Some(Algorithm::Hs256) {
        (PrivateKey::from_secret(text.as_bytes()), None)
    } else {
        return Err(
            "is neither PEM nor a JSON Web Key; if it is a shared secret, name the algorithm HS256"
                .into(),
        );
    };
    let algorithm = match (asked, named.filter(|name| name != "Ed25519"), key.kind) {
        (Some(asked), _, _) => asked,
        (None, Some(name), _) => name
            .parse()
            .map_err(|problem| format!("has an `alg` that {problem}"))?,
        (None, None, Kind::P256) => Algorithm::Es256,
        (None, None, Kind::Ed25519) => Algorithm::EdDsa,
        (None, None, Kind::Rsa { .. }) => Algorithm::Rs256,
        (None, None, Kind::Secret { .. }) => Algorithm::Hs256,
    };
    match (algorithm, key.kind) {
        (
            Algorithm::Rs256,
            Kind::Rsa {
                bits: bits @ ..4096,
            },
        ) => Err(format!("has {bits} bits; RS256 needs 4096 or more")),
        (
            Algorithm::Hs256,
            Kind::Secret {
                bytes: bytes @ ..32,
            },
        ) => Err(format!("has {bytes} bytes; HS256 needs 32 or more")),
        (Algorithm::Hs256, Kind::Secret { bytes: 1025.. }) => {
            Err("has over 1,024 bytes, which is the limit for HS256".into())
        }
        (Algorithm::Es256 | Algorithm::EcdhEs, Kind::P256)
        | (Algorithm::EdDsa, Kind::Ed25519)
        | (Algorithm::Rs256 | Algorithm::RsaOaep, Kind::Rsa { .. })
        | (Algorithm::Hs256, Kind::Secret { .. }) => Ok((key, algorithm)),
        _ => Err(format!(
            "is not of the kind that {} uses",
            algorithm.as_str()
        )),
    }
}

/// Each block's label, and what follows it.
pub fn pem_blocks(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split("-----BEGIN ")
        .skip(1)
        .filter_map(|block| block.split_once("-----"))
}

/// Takes the one private key, wherever its lines break and whatever parameters or certificates come
/// with it.
fn from_pem(text: &str) -> Result<PrivateKey, String> {
    let keys: Vec<_> = pem_blocks(text)
        .filter(|(label, _)| label.ends_with("PRIVATE KEY"))
        .collect();
    let (label, body) = match keys[..] {
        [one] => one,
        [] => {
            return Err("holds no private key; a public key or a certificate is not enough".into());
        }
        _ => return Err("holds several private keys; import one at a time".into()),
    };
    if label.starts_with("ENCRYPTED") || body.contains("ENCRYPTED") {
        return Err("is encrypted; decrypt it first, as with `openssl pkey -in FILE`".into());
    }
    let (body, _) = body
        .split_once("-----END ")
        .ok_or("is cut short: its END line is missing")?;
    let der = STANDARD.decode(Zeroizing::new(body.split_whitespace().collect::<String>()));
    from_der(&Zeroizing::new(
        der.map_err(|_| "is damaged: its PEM body is not base64")?,
    ))
}

fn from_der(der: &[u8]) -> Result<PrivateKey, String> {
    let p256 = || {
        p256::SecretKey::from_pkcs8_der(der)
            .ok()
            .or_else(|| p256::SecretKey::from_sec1_der(der).ok())
    };
    let rsa = || {
        rsa::KeyPair::from_pkcs8(der)
            .or_else(|_| rsa::KeyPair::from_der(der))
            .ok()
    };
    let key = p256().map(|key| PrivateKey::from_p256(&key));
    let key = key.or_else(|| {
        ed25519_dalek::SigningKey::from_pkcs8_der(der)
            .ok()
            .map(|key| PrivateKey::from_ed25519(&key))
    });
    let key = key.or_else(|| rsa().map(|key| PrivateKey::from_rsa(&key)));
    key.and_then(Result::ok)
        .ok_or_else(|| format!("is damaged, or is not PKCS #8, PKCS #1 or SEC 1 of {KINDS}"))
}

/// The key and its `alg`. A key set will do if it holds just one.
fn from_jwk(text: &str) -> Result<(PrivateKey, Option<String>), String> {
    let mut jwk: Object = serde_json::from_str(text)
        .map_err(|error| format!("is not valid JSON at line {}", error.line()))?;
    if let Some(keys) = jwk.get("keys") {
        let [only] = keys.as_array().map(Vec::as_slice).unwrap_or_default() else {
            return Err(
                "is a key set that does not hold exactly one key; import one at a time".into(),
            );
        };
        jwk = only.as_object().cloned().unwrap_or_default();
    }
    let member = |name: &str| jwk.get(name).and_then(|value| value.as_str());
    let bytes = |name: &str| {
        let text =
            member(name).ok_or_else(|| format!("has no `{name}`, so it is not a private key"))?;
        jws::decode(text.trim_end_matches('='))
            .map(Zeroizing::new)
            .ok_or_else(|| format!("has a `{name}` that is not base64url"))
    };
    let key = match (member("kty"), member("crv")) {
        (Some("oct"), _) => Some(PrivateKey::from_secret(&bytes("k")?)),
        (Some("EC"), Some("P-256")) => p256::SecretKey::from_slice(&bytes("d")?)
            .ok()
            .and_then(|key| PrivateKey::from_p256(&key).ok()),
        (Some("OKP"), Some("Ed25519")) => bytes("d")?
            .as_slice()
            .try_into()
            .ok()
            .and_then(|key| PrivateKey::from_ed25519(&key).ok()),
        (Some("RSA"), _) => {
            let mut bare = Jwk::new("RSA");
            for name in ["d", "n", "e", "p", "q", "dp", "dq", "qi"] {
                bare.set_parameter(name, Some(jws::encode(bytes(name)?).into()))
                    .map_err(|_| "is damaged")?;
            }
            RsaKeyPair::from_jwk(&bare)
                .ok()
                .and_then(|key| from_der(&Zeroizing::new(key.to_der_private_key())).ok())
        }
        _ => return Err(format!("is not a shared secret, {KINDS}")),
    };
    let key = key.ok_or_else(|| format!("is damaged, or is not {KINDS}"))?;
    let disagrees = |name| {
        member(name).is_some_and(|given| {
            key.public
                .get(name)
                .is_some_and(|own| own != given.trim_end_matches('='))
        })
    };
    if disagrees("x") || disagrees("y") {
        return Err("has a public part that does not belong to its private part".into());
    }
    Ok((key, member("alg").map(Into::into)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 24, failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_pem_key_is_the_same_key_however_it_was_pasted_and_no_key_when_cut(
            algorithm in prop::sample::select(vec![Algorithm::Es256, Algorithm::EdDsa]),
            width in 1..200_usize, line_end in "(\r\n|\n| |\n\t)", keep: prop::sample::Index,
        ) {
            let key = PrivateKey::generate(algorithm).unwrap();
            let pem = |der: &[u8]| {
                let body = STANDARD.encode(der).into_bytes();
                let lines: Vec<_> = body.chunks(width).map(String::from_utf8_lossy).collect();
                ["\u{feff}a note", "-----BEGIN PRIVATE KEY-----", &lines.join(&line_end), "-----END PRIVATE KEY-----"].join(&line_end)
            };
            let (found, found_algorithm) = read(&pem(&key.bytes), None).unwrap();
            prop_assert_eq!((found.kid, found_algorithm), (key.kid, algorithm));
            prop_assert!(read(&pem(&key.bytes[..keep.index(key.bytes.len())]), None).is_err());
        }
    }
}
