//! Making private keys, and naming their public halves.

use crate::model::{Algorithm, Digest, Purpose};
use anyhow::{Context, anyhow};
use aws_lc_rs::{encoding::AsDer, rsa, signature::KeyPair as _};
use countersign_shared::{claims::Object, ids, jws};
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::pkcs8::EncodePrivateKey;
use zeroize::Zeroizing;

/// What a key is, whatever it is used for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    P256,
    Ed25519,
    Rsa { bits: usize },
    Secret { bytes: usize },
}

pub struct PrivateKey {
    pub kind: Kind,
    /// PKCS #8, or the secret itself.
    pub bytes: Zeroizing<Vec<u8>>,
    /// A JSON Web Key. Empty for a secret.
    pub public: Object,
    /// The RFC 7638 thumbprint.
    pub kid: String,
}

/// A JSON Web Key's `x` and `y`.
pub fn coordinates(key: &p256::PublicKey) -> [String; 2] {
    let point = key.to_sec1_point(false);
    let (x, y) = point.as_bytes()[1..].split_at(32);
    [x, y].map(jws::encode)
}

impl PrivateKey {
    /// An RSA key takes seconds.
    pub fn generate(algorithm: Algorithm) -> anyhow::Result<Self> {
        let random = || Zeroizing::new(ids::random::<32>());
        match algorithm {
            // All but one in four billion random values are a valid scalar.
            Algorithm::Es256 | Algorithm::EcdhEs => loop {
                if let Ok(key) = p256::SecretKey::from_slice(random().as_ref()) {
                    return Self::from_p256(&key);
                }
            },
            Algorithm::EdDsa => {
                Self::from_ed25519(&ed25519_dalek::SigningKey::from_bytes(&random()))
            }
            Algorithm::Rs256 => Self::from_rsa(&rsa::KeyPair::generate(rsa::KeySize::Rsa4096)?),
            // As strong as P-256. Each token's first sight costs a private-key operation, so it is
            // no larger.
            Algorithm::RsaOaep => Self::from_rsa(&rsa::KeyPair::generate(rsa::KeySize::Rsa3072)?),
            Algorithm::Hs256 => Ok(Self::from_secret(random().as_ref())),
        }
    }

    pub fn generate_for(purpose: &Purpose) -> anyhow::Result<Self> {
        if purpose.is_for_id_tokens && purpose.algorithm == Algorithm::Rs256 {
            // As strong as P-256, and an admin waits for the first two.
            return Self::from_rsa(&rsa::KeyPair::generate(rsa::KeySize::Rsa3072)?);
        }
        Self::generate(purpose.algorithm)
    }

    pub fn from_p256(key: &p256::SecretKey) -> anyhow::Result<Self> {
        let [x, y] = coordinates(&key.public_key());
        let members = [("crv", "P-256"), ("kty", "EC"), ("x", &x), ("y", &y)];
        Ok(Self::new(
            Kind::P256,
            key.to_pkcs8_der()?.as_bytes(),
            &members,
        ))
    }

    pub fn from_ed25519(key: &ed25519_dalek::SigningKey) -> anyhow::Result<Self> {
        let members = [
            ("crv", "Ed25519"),
            ("kty", "OKP"),
            ("x", &jws::encode(key.verifying_key())),
        ];
        Ok(Self::new(
            Kind::Ed25519,
            key.to_pkcs8_der()?.as_bytes(),
            &members,
        ))
    }

    pub fn from_rsa(key: &rsa::KeyPair) -> anyhow::Result<Self> {
        let public = key.public_key();
        let n = public.modulus();
        let e = public.exponent();
        let n = n.big_endian_without_leading_zero();
        let e = e.big_endian_without_leading_zero();
        let bits = n.len() * 8
            - n.first()
                .context("an RSA key has no modulus")?
                .leading_zeros() as usize;
        let der = key
            .as_der()
            .map_err(|_| anyhow!("cannot encode an RSA key"))?;
        Ok(Self::new(
            Kind::Rsa { bits },
            der.as_ref(),
            &[
                ("e", &jws::encode(e)),
                ("kty", "RSA"),
                ("n", &jws::encode(n)),
            ],
        ))
    }

    pub fn from_secret(secret: &[u8]) -> Self {
        let members = [("k", &*jws::encode(secret)), ("kty", "oct")];
        Self {
            public: Object::new(),
            ..Self::new(
                Kind::Secret {
                    bytes: secret.len(),
                },
                secret,
                &members,
            )
        }
    }

    /// `members` are those that RFC 7638 hashes, in its order.
    fn new(kind: Kind, bytes: &[u8], members: &[(&str, &str)]) -> Self {
        let public: Object = members
            .iter()
            .map(|(name, value)| ((*name).into(), (*value).into()))
            .collect();
        let kid = jws::encode(
            Digest::of(
                serde_json::Value::from(public.clone())
                    .to_string()
                    .as_bytes(),
            )
            .0,
        );
        Self {
            kind,
            bytes: Zeroizing::new(bytes.into()),
            public,
            kid,
        }
    }
}
