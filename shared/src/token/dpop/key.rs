//! The public key in a proof's header.

use crate::jws;
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{self as sig, RsaPublicKeyComponents, UnparsedPublicKey};
use serde::Deserialize;
use std::borrow::Cow;

/// `Ed25519` is the newer name of `EdDSA`.
pub const ALGORITHMS: [&str; 6] = ["ES256", "ES384", "EdDSA", "Ed25519", "RS256", "PS256"];

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Jwk<'a> {
    #[serde(borrow)]
    kty: Cow<'a, str>,
    #[serde(borrow)]
    crv: Cow<'a, str>,
    #[serde(borrow)]
    x: Cow<'a, str>,
    #[serde(borrow)]
    y: Cow<'a, str>,
    #[serde(borrow)]
    n: Cow<'a, str>,
    #[serde(borrow)]
    e: Cow<'a, str>,
    /// Any member of a private key. Two are refused as a repeated field.
    #[serde(rename = "d", deserialize_with = "jws::present")]
    #[serde(alias = "p", alias = "q", alias = "dp", alias = "dq", alias = "qi")]
    is_private: bool,
}

fn bytes(member: &str) -> Result<Vec<u8>, &'static str> {
    jws::decode(member).ok_or("the proof's `jwk` has a member that is not base64url")
}

impl Jwk<'_> {
    /// By RFC 7638. It stands for the key only once [`Self::verify`] has passed, which shows that
    /// no member needs escaping.
    pub fn thumbprint(&self) -> Result<String, &'static str> {
        if self.is_private {
            return Err("the proof's `jwk` holds a private key");
        }
        let Self {
            crv, x, y, n, e, ..
        } = self;
        let members = match &*self.kty {
            "EC" => format!(r#"{{"crv":"{crv}","kty":"EC","x":"{x}","y":"{y}"}}"#),
            "OKP" => format!(r#"{{"crv":"{crv}","kty":"OKP","x":"{x}"}}"#),
            "RSA" => format!(r#"{{"e":"{e}","kty":"RSA","n":"{n}"}}"#),
            _ => return Err("the proof's `jwk` is not an EC, OKP or RSA key"),
        };
        Ok(jws::encode(digest(&SHA256, members.as_bytes())))
    }

    pub fn verify(&self, alg: &str, signed: &[u8], signature: &[u8]) -> Result<(), &'static str> {
        let by_curve = |algorithm: &'static dyn sig::VerificationAlgorithm, key: Vec<u8>| {
            UnparsedPublicKey::new(algorithm, key).verify(signed, signature)
        };
        let verified = match (alg, &*self.kty, &*self.crv) {
            ("ES256", "EC", "P-256") => by_curve(&sig::ECDSA_P256_SHA256_FIXED, self.point()?),
            ("ES384", "EC", "P-384") => by_curve(&sig::ECDSA_P384_SHA384_FIXED, self.point()?),
            ("EdDSA" | "Ed25519", "OKP", "Ed25519") => by_curve(&sig::ED25519, bytes(&self.x)?),
            ("RS256", "RSA", _) => {
                let padding = &sig::RSA_PKCS1_2048_8192_SHA256;
                self.numbers()?.verify(padding, signed, signature)
            }
            ("PS256", "RSA", _) => {
                let padding = &sig::RSA_PSS_2048_8192_SHA256;
                self.numbers()?.verify(padding, signed, signature)
            }
            _ => {
                return Err(
                    "the proof's `alg` must be ES256, ES384, EdDSA, RS256 or PS256, and suit its `jwk`",
                );
            }
        };
        verified.map_err(|_| "the proof's signature is wrong, or its key is unusable")
    }

    fn point(&self) -> Result<Vec<u8>, &'static str> {
        const UNCOMPRESSED: u8 = 4;
        Ok([&[UNCOMPRESSED][..], &bytes(&self.x)?, &bytes(&self.y)?].concat())
    }

    fn numbers(&self) -> Result<RsaPublicKeyComponents<Vec<u8>>, &'static str> {
        let mut n = bytes(&self.n)?;
        // Java writes a zero before it, for the sign.
        if n.first() == Some(&0) {
            n.remove(0);
        }
        let e = bytes(&self.e)?;
        Ok(RsaPublicKeyComponents { n, e })
    }
}
