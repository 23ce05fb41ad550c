//! Compact JSON Web Encryption (RFC 7516), with A256GCM only.

use crate::jws::{self, Header, invalid};
use crate::reason::Refusal;
use josekit::jwe::{self, JweContext, JweDecrypter, JweEncrypter, JweHeader};
use std::sync::LazyLock;

const CONTENT: &str = "A256GCM";

static CONTEXT: LazyLock<JweContext> = LazyLock::new(|| {
    let mut context = JweContext::new();
    context.remove_compression("DEF");
    context
});

/// Whether the token has the five parts of a JWE.
pub fn has_shape(token: &str) -> bool {
    token.bytes().filter(|&byte| byte == b'.').count() == 4
}

/// A JWE whose form has been checked.
pub struct Jwe<'a> {
    pub header: Header,
    token: &'a str,
    wrapped_key_bytes: usize,
}

impl<'a> Jwe<'a> {
    pub fn parse(token: &'a str) -> Result<Self, Refusal> {
        let parts: Vec<_> = token.splitn(6, '.').collect();
        let [header, wrapped_key, nonce, _, tag] = parts[..] else {
            return Err(invalid(
                "the token is not a JWE: it must be five parts separated by dots",
            ));
        };
        let header = Header::parse(header)?;
        if header.zip {
            return Err(invalid(
                "the token is compressed (`zip`), which is not supported",
            ));
        }
        if header.enc.as_deref() != Some(CONTENT) {
            return Err(invalid("the token's `enc` is not A256GCM"));
        }
        // The library takes any length, and a short tag is easy to forge.
        match [wrapped_key, nonce, tag].map(|part| jws::decode(part).map(|bytes| bytes.len())) {
            [Some(wrapped_key_bytes), Some(12), Some(16)] => Ok(Self {
                header,
                token,
                wrapped_key_bytes,
            }),
            _ => Err(invalid(
                "the token's encrypted key, nonce or tag is malformed",
            )),
        }
    }

    /// The key decides the algorithm; the header can only disagree.
    pub fn decrypt(&self, key: &DecryptionKey) -> Result<Vec<u8>, Refusal> {
        let algorithm = key.0.algorithm().name();
        if self.header.alg != algorithm {
            return Err(invalid(format!(
                "the token's `alg` is not {algorithm}, the algorithm of its key"
            )));
        }
        // The library panics on an AES-wrapped key that is too short.
        let fits = algorithm != "ECDH-ES+A256KW" || self.wrapped_key_bytes == 40;
        let opened = fits
            .then(|| CONTEXT.deserialize_compact(self.token, &*key.0).ok())
            .flatten();
        // One message for every cause, so that it is no oracle.
        opened
            .map(|(plaintext, _)| plaintext)
            .ok_or_else(|| invalid("the token cannot be decrypted"))
    }
}

/// A private key or a secret, bound to one algorithm.
pub struct DecryptionKey(Box<dyn JweDecrypter>);

/// Its counterpart.
pub struct EncryptionKey(Box<dyn JweEncrypter>);

fn unknown(algorithm: &str) -> String {
    format!("{algorithm:?} is not a known encryption algorithm")
}

impl DecryptionKey {
    /// From PKCS #8.
    pub fn from_der(algorithm: &str, der: &[u8]) -> Result<Self, String> {
        let key = match algorithm {
            "ECDH-ES+A256KW" => jwe::ECDH_ES_A256KW
                .decrypter_from_der(der)
                .map(|key| key.box_clone()),
            "RSA-OAEP-256" => jwe::RSA_OAEP_256
                .decrypter_from_der(der)
                .map(|key| key.box_clone()),
            other => return Err(unknown(other)),
        };
        key.map(Self)
            .map_err(|_| format!("it is not a private key for {algorithm}"))
    }
}

/// The two halves of a key for `dir`.
pub fn direct(secret: &[u8; 32]) -> Result<(EncryptionKey, DecryptionKey), String> {
    let encrypting = jwe::Dir
        .encrypter_from_bytes(secret)
        .map_err(|error| error.to_string())?;
    let decrypting = jwe::Dir
        .decrypter_from_bytes(secret)
        .map_err(|error| error.to_string())?;
    Ok((
        EncryptionKey(Box::new(encrypting)),
        DecryptionKey(Box::new(decrypting)),
    ))
}

impl EncryptionKey {
    pub fn from_jwk(algorithm: &str, jwk: crate::claims::Object) -> Result<Self, String> {
        let jwk = josekit::jwk::Jwk::from_map(jwk).map_err(|error| error.to_string())?;
        let key = match algorithm {
            "ECDH-ES+A256KW" => jwe::ECDH_ES_A256KW
                .encrypter_from_jwk(&jwk)
                .map(|key| key.box_clone()),
            "RSA-OAEP-256" => jwe::RSA_OAEP_256
                .encrypter_from_jwk(&jwk)
                .map(|key| key.box_clone()),
            other => return Err(unknown(other)),
        };
        key.map(Self).map_err(|error| error.to_string())
    }

    /// `members` are added to the header.
    pub fn encrypt(&self, members: &[(&str, &str)], plaintext: &[u8]) -> Result<String, String> {
        let mut header = JweHeader::new();
        header.set_content_encryption(CONTENT);
        for (name, value) in members {
            header
                .set_claim(name, Some((*value).into()))
                .map_err(|error| error.to_string())?;
        }
        CONTEXT
            .serialize_compact(plaintext, &header, &*self.0)
            .map_err(|error| error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use josekit::jwk::{KeyPair, alg::ec::EcCurve};
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::{Value, json};

    const ECDH: &str = "ECDH-ES+A256KW";

    static KEYS: LazyLock<(EncryptionKey, DecryptionKey)> = LazyLock::new(|| {
        let pair = jwe::ECDH_ES_A256KW
            .generate_ec_key_pair(EcCurve::P256)
            .unwrap();
        let public = EncryptionKey::from_jwk(ECDH, pair.to_jwk_public_key().into()).unwrap();
        (
            public,
            DecryptionKey::from_der(ECDH, &pair.to_der_private_key()).unwrap(),
        )
    });

    fn open(parts: &[String]) -> Result<Vec<u8>, Refusal> {
        Jwe::parse(&parts.join("."))?.decrypt(&KEYS.1)
    }

    fn parts() -> Vec<String> {
        KEYS.0
            .encrypt(&[("kid", "k")], b"text")
            .unwrap()
            .split('.')
            .map(String::from)
            .collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 128, failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_part_that_is_cut_short_is_refused(part in 0..5_usize, keep: prop::sample::Index) {
            let mut parts = parts();
            prop_assert_eq!(open(&parts).unwrap(), b"text");
            let bytes = jws::decode(&parts[part]).unwrap();
            parts[part] = jws::encode(&bytes[..keep.index(bytes.len())]);
            prop_assert!(open(&parts).is_err());
        }

        #[test]
        fn a_strange_ephemeral_key_is_refused(
            member in prop::sample::select(vec!["/epk", "/epk/x", "/epk/y", "/epk/crv", "/epk/kty"]),
            value in prop_oneof![
                prop::collection::vec(any::<u8>(), 0..70).prop_map(|bytes| json!(jws::encode(bytes))),
                prop::sample::select(vec![json!(null), json!(1), json!({}), json!("X25519"), json!("P-384"), json!("OKP")]),
            ],
        ) {
            let mut parts = parts();
            let mut header: Value = serde_json::from_slice(&jws::decode(&parts[0]).unwrap()).unwrap();
            *header.pointer_mut(member).unwrap() = value;
            parts[0] = jws::encode(header.to_string());
            prop_assert!(open(&parts).is_err());
        }
    }
}
