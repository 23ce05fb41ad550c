//! Keys that an operator might bring, written out without the code under test.

use crate::jwt::{encode, patched};
use aws_lc_rs::encoding::{AsBigEndian, AsDer};
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
};
use aws_lc_rs::{digest, hmac, rsa};
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_shared::{ids, jwe::EncryptionKey};
use serde_json::{Value, json};

pub fn pem(label: &str, der: impl AsRef<[u8]>) -> String {
    let body = STANDARD.encode(der).into_bytes();
    let lines: Vec<_> = body.chunks(64).map(String::from_utf8_lossy).collect();
    format!(
        "-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
        lines.join("\n")
    )
}

/// The RFC 7638 thumbprint of a JSON Web Key.
pub fn thumbprint(jwk: &Value) -> String {
    let member = |name: &&str| Some(format!("\"{name}\":{}", jwk.get(name)?));
    let members: Vec<_> = ["crv", "e", "k", "kty", "n", "x", "y"]
        .iter()
        .filter_map(member)
        .collect();
    encode(digest::digest(
        &digest::SHA256,
        format!("{{{}}}", members.join(",")).as_bytes(),
    ))
}

pub struct P256(EcdsaKeyPair);

impl P256 {
    pub fn generate() -> Self {
        Self(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap())
    }

    pub fn scalar(&self) -> Vec<u8> {
        self.0.private_key().as_be_bytes().unwrap().as_ref().into()
    }

    pub fn public_jwk(&self) -> Value {
        let point = self.0.public_key().as_ref();
        json!({"kty": "EC", "crv": "P-256", "x": encode(&point[1..33]), "y": encode(&point[33..])})
    }

    pub fn jwk(&self) -> Value {
        patched(self.public_jwk(), json!({"d": encode(self.scalar())}))
    }

    pub fn kid(&self) -> String {
        thumbprint(&self.public_jwk())
    }

    pub fn pkcs8(&self) -> String {
        pem("PRIVATE KEY", self.0.to_pkcs8v1().unwrap())
    }

    /// As `openssl ecparam -genkey` writes it, with the curve in a block of its own.
    pub fn sec1(&self) -> String {
        let curve = b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";
        let point = self.0.public_key().as_ref();
        let der = [
            &b"\x30\x77\x02\x01\x01\x04\x20"[..],
            &self.scalar(),
            b"\xa0\x0a",
            curve,
            b"\xa1\x44\x03\x42\0",
            point,
        ];
        pem("EC PARAMETERS", curve) + &pem("EC PRIVATE KEY", der.concat())
    }

    /// An ECDH-ES+A256KW envelope, as anyone who knows the public key can make.
    pub fn envelop(&self, content_type: &str, content: &str) -> String {
        let key = EncryptionKey::from_jwk(
            "ECDH-ES+A256KW",
            serde_json::from_value(self.public_jwk()).unwrap(),
        );
        key.unwrap()
            .encrypt(
                &[("cty", content_type), ("kid", &self.kid())],
                content.as_bytes(),
            )
            .unwrap()
    }
}

/// A new Ed25519 key as PKCS #8, and its id.
pub fn ed25519() -> (String, String) {
    let key = Ed25519KeyPair::generate().unwrap();
    let public = json!({"kty": "OKP", "crv": "Ed25519", "x": encode(key.public_key())});
    (
        pem("PRIVATE KEY", key.to_pkcs8v1().unwrap()),
        thumbprint(&public),
    )
}

/// PKCS #8.
pub struct Rsa(Vec<u8>);

impl Rsa {
    pub async fn generate(size: rsa::KeySize) -> Self {
        let generate = move || {
            Self(
                rsa::KeyPair::generate(size)
                    .unwrap()
                    .as_der()
                    .unwrap()
                    .as_ref()
                    .into(),
            )
        };
        tokio::task::spawn_blocking(generate).await.unwrap()
    }

    pub fn pkcs8(&self) -> String {
        pem("PRIVATE KEY", &self.0)
    }

    pub fn pkcs1(&self) -> String {
        // At these sizes, PKCS #8 is 26 bytes and then PKCS #1.
        pem("RSA PRIVATE KEY", &self.0[26..])
    }
}

/// An HS256 secret.
pub struct Secret(pub [u8; 32]);

impl Secret {
    pub fn generate() -> Self {
        Self(ids::random())
    }

    pub fn jwk(&self) -> Value {
        json!({"kty": "oct", "k": encode(self.0)})
    }

    /// An access token, as anyone who knows the secret can make.
    pub fn sign(&self, claims: &Value) -> String {
        let header = json!({"alg": "HS256", "typ": "at+jwt", "kid": thumbprint(&self.jwk())});
        let signed = format!(
            "{}.{}",
            encode(header.to_string()),
            encode(claims.to_string())
        );
        format!(
            "{signed}.{}",
            encode(hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, &self.0),
                signed.as_bytes()
            ))
        )
    }
}
