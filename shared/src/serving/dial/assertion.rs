//! The JWTs that a client signs to prove itself (RFC 7523).

use crate::{clock::Clock, ids, jws, tls::Pem};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as sig, EcdsaKeyPair, Ed25519KeyPair, RsaKeyPair};
use serde_json::json;
use std::path::Path;

const LIFE_SECONDS: i64 = 60;

pub struct Signer {
    key: Key,
    client: String,
    audience: String,
}

enum Key {
    P256(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    Rsa(RsaKeyPair),
}

impl Key {
    fn from_der(der: &[u8]) -> Option<Self> {
        let p256 = EcdsaKeyPair::from_private_key_der(&sig::ECDSA_P256_SHA256_FIXED_SIGNING, der);
        let ed25519 = || Ed25519KeyPair::from_pkcs8_maybe_unchecked(der);
        let rsa = || RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der));
        p256.map(Self::P256)
            .or_else(|_| ed25519().map(Self::Ed25519))
            .or_else(|_| rsa().map(Self::Rsa))
            .ok()
    }

    fn algorithm(&self) -> &'static str {
        match self {
            Self::P256(_) => "ES256",
            Self::Ed25519(_) => "EdDSA",
            Self::Rsa(_) => "RS256",
        }
    }

    fn sign(&self, message: &[u8]) -> Option<String> {
        let random = SystemRandom::new();
        Some(match self {
            Self::P256(key) => jws::encode(key.sign(&random, message).ok()?),
            Self::Ed25519(key) => jws::encode(key.try_sign(message).ok()?),
            Self::Rsa(key) => {
                let mut signature = vec![0; key.public_modulus_len()];
                let padding = &sig::RSA_PKCS1_SHA256;
                key.sign(padding, &random, message, &mut signature).ok()?;
                jws::encode(signature)
            }
        })
    }
}

impl Signer {
    pub fn read(path: &Path, client: &str, audience: &str) -> Result<Self, String> {
        let der = Pem::read(path)?.key()?;
        let key = Key::from_der(der.secret_der()).ok_or_else(|| {
            let kinds = "P-256, Ed25519, or RSA of 2048 bits or more";
            format!("the key in {} must be {kinds}", path.display())
        })?;
        Ok(Self {
            key,
            client: client.into(),
            audience: audience.into(),
        })
    }

    /// A new one each time, as each works once.
    pub fn assertion(&self) -> Option<String> {
        let now = Clock::system().now().seconds();
        let header = json!({"alg": self.key.algorithm(), "typ": "client-authentication+jwt"});
        let claims = json!({
            "iss": self.client,
            "sub": self.client,
            "aud": self.audience,
            "jti": jws::encode(ids::random::<16>()),
            "iat": now,
            "exp": now + LIFE_SECONDS,
        });
        let [header, claims] = [header, claims].map(|part| jws::encode(part.to_string()));
        let signed = format!("{header}.{claims}");
        Some(format!("{signed}.{}", self.key.sign(signed.as_bytes())?))
    }
}
