//! Reads and writes JWTs without the code under test.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn decode(text: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(text).unwrap()
}

/// The header (0), payload (1) or signature (2), decoded.
pub fn part(token: &str, index: usize) -> Vec<u8> {
    decode(token.split('.').nth(index).unwrap())
}

pub fn header(token: &str) -> Value {
    serde_json::from_slice(&part(token, 0)).unwrap()
}

pub fn payload(token: &str) -> Value {
    serde_json::from_slice(&part(token, 1)).unwrap()
}

/// The `jti` claim.
pub fn id(token: &str) -> String {
    payload(token)["jti"].as_str().unwrap().into()
}

/// The token with one part replaced and the others as they were.
pub fn with_part(token: &str, index: usize, bytes: impl AsRef<[u8]>) -> String {
    let mut parts: Vec<String> = token.split('.').map(Into::into).collect();
    parts[index] = encode(bytes);
    parts.join(".")
}

/// An object with the members of `changes` set. A null removes one.
pub fn patched(mut object: Value, changes: Value) -> Value {
    let members = object.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    object
}

/// The uncompressed point of a P-256 JSON Web Key.
pub fn public_point(jwk: &Value) -> Vec<u8> {
    [
        vec![4],
        decode(jwk["x"].as_str().unwrap()),
        decode(jwk["y"].as_str().unwrap()),
    ]
    .concat()
}

/// An ES256 key that belongs to the test.
pub struct Signer(EcdsaKeyPair);

impl Signer {
    pub fn generate() -> Self {
        Self(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    pub fn jwk(&self) -> Value {
        let point = self.0.public_key().as_ref();
        json!({"kty": "EC", "crv": "P-256", "x": encode(&point[1..33]), "y": encode(&point[33..])})
    }

    pub fn sign(&self, header: &Value, payload: &Value) -> String {
        let signed = format!(
            "{}.{}",
            encode(header.to_string()),
            encode(payload.to_string())
        );
        format!(
            "{signed}.{}",
            encode(
                self.0
                    .sign(&SystemRandom::new(), signed.as_bytes())
                    .unwrap()
            )
        )
    }
}
