//! Compact JSON Web Signatures (RFC 7515): their parts, and the keys that check them.

use crate::claims::Object;
use crate::reason::{Reason, Refusal};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ParsedPublicKey};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey, crypto::aws_lc::DEFAULT_PROVIDER, jwk::Jwk};
use serde::{Deserialize, Deserializer, de::IgnoredAny};
use std::borrow::Cow;

/// Base64url with no padding, as all of JOSE uses.
pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// The inverse of [`encode`]. Each value has one spelling only.
pub fn decode(text: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Base64 as people paste it: in either alphabet, padded or not.
pub fn decode_any(text: &str) -> Option<Vec<u8>> {
    decode(zeroize::Zeroizing::new(
        text.trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_"),
    ))
}

/// The header members that matter. Those that point to keys (`jku`, `jwk`, `x5u`) are never read.
#[derive(Debug, Deserialize)]
pub struct Header {
    pub alg: String,
    pub kid: Option<String>,
    pub typ: Option<String>,
    pub cty: Option<String>,
    pub(crate) enc: Option<String>,
    #[serde(default, deserialize_with = "present")]
    pub(crate) zip: bool,
    #[serde(default, deserialize_with = "present")]
    crit: bool,
}

pub(super) fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    IgnoredAny::deserialize(deserializer).map(|_| true)
}

pub(crate) fn invalid(detail: impl Into<Cow<'static, str>>) -> Refusal {
    Reason::InvalidToken.because(detail)
}

impl Header {
    /// Reads the first part of a token.
    pub fn parse(part: &str) -> Result<Self, Refusal> {
        let json = decode(part).filter(|json| json.trim_ascii_start().starts_with(b"{"));
        let header: Self = json
            .and_then(|json| serde_json::from_slice(&json).ok())
            .ok_or_else(|| invalid("the token's header is not base64url JSON with an `alg`"))?;
        if header.alg.eq_ignore_ascii_case("none") {
            return Err(invalid("the token is unsigned (`alg` is none)"));
        }
        if header.crit {
            return Err(invalid(
                "the token's header has `crit`, and no extension is supported",
            ));
        }
        Ok(header)
    }
}

/// A JWS that has been split but not checked.
pub struct Jws<'a> {
    pub header: Header,
    /// The header and payload as they were signed.
    pub signed: &'a str,
    payload: &'a str,
    signature: &'a str,
}

impl<'a> Jws<'a> {
    pub fn parse(token: &'a str) -> Result<Self, Refusal> {
        let malformed =
            || invalid("the token is not a JWT: it must be three parts separated by dots");
        let (signed, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, payload) = signed
            .split_once('.')
            .filter(|(_, rest)| !rest.contains('.'))
            .ok_or_else(malformed)?;
        Ok(Self {
            header: Header::parse(header)?,
            signed,
            payload,
            signature,
        })
    }

    /// Returns the payload if `key` signed it. The key decides the algorithm; the header can only
    /// disagree.
    pub fn verify(&self, key: &VerifyingKey) -> Result<Vec<u8>, Refusal> {
        if self.header.alg != key.algorithm {
            return Err(invalid(format!(
                "the token's `alg` is not {}, the algorithm of its key",
                key.algorithm
            )));
        }
        let signature = decode(self.signature)
            .ok_or_else(|| invalid("the token's signature is not base64url"))?;
        if !key.has_signed(self.signed.as_bytes(), signature) {
            return Err(invalid("the token's signature is wrong"));
        }
        self.unverified_payload()
    }

    /// Whether `key` signed it, whatever the header calls the algorithm.
    pub fn is_signed_by(&self, key: &VerifyingKey) -> bool {
        decode(self.signature).is_some_and(|it| key.has_signed(self.signed.as_bytes(), it))
    }

    /// The payload, which anyone could have written.
    pub fn unverified_payload(&self) -> Result<Vec<u8>, Refusal> {
        decode(self.payload).ok_or_else(|| invalid("the token's payload is not base64url"))
    }

    /// The same, as claims.
    pub fn unverified_claims(&self) -> Result<Object, Refusal> {
        serde_json::from_slice(&self.unverified_payload()?)
            .map_err(|_| invalid("the token's claims are not a JSON object"))
    }
}

/// A key bound to one algorithm.
pub struct VerifyingKey {
    algorithm: String,
    parsed: Algorithm,
    key: DecodingKey,
    /// An ES256 key, ready for use. `jsonwebtoken` would parse and check the point again for every
    /// token.
    point: Option<ParsedPublicKey>,
}

impl VerifyingKey {
    pub fn from_secret(algorithm: &str, secret: &[u8]) -> Result<Self, String> {
        Self::new(
            algorithm,
            DecodingKey::from_secret(secret).map_err(|error| error.to_string())?,
        )
    }

    pub fn algorithm(&self) -> &str {
        &self.algorithm
    }

    /// Whether those who verify with it could also sign.
    pub fn is_symmetric(&self) -> bool {
        self.key.family() == jsonwebtoken::AlgorithmFamily::Hmac
    }

    pub fn from_jwk(algorithm: &str, jwk: &str) -> Result<Self, String> {
        let jwk: Jwk = serde_json::from_str(jwk).map_err(|_| "it is not a JSON Web Key")?;
        Self::new(
            algorithm,
            DecodingKey::from_jwk(&jwk).map_err(|error| error.to_string())?,
        )
    }

    fn new(algorithm: &str, key: DecodingKey) -> Result<Self, String> {
        let parsed = algorithm
            .parse()
            .map_err(|_| format!("{algorithm:?} is not a known signing algorithm"))?;
        (DEFAULT_PROVIDER.verifier_factory)(&parsed, &key).map_err(|error| error.to_string())?;
        let point = key
            .try_get_as_bytes()
            .ok()
            .filter(|_| parsed == Algorithm::ES256);
        let point = point
            .map(|point| ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point))
            .transpose();
        Ok(Self {
            algorithm: algorithm.into(),
            parsed,
            point: point.map_err(|_| "it is not a point of P-256")?,
            key,
        })
    }

    fn has_signed(&self, message: &[u8], signature: Vec<u8>) -> bool {
        if let Some(point) = &self.point {
            return point.verify_sig(message, &signature).is_ok();
        }
        // Named, since the default provider panics when another crate in the program enables a
        // second one.
        let verifier = (DEFAULT_PROVIDER.verifier_factory)(&self.parsed, &self.key);
        verifier.is_ok_and(|verifier| verifier.verify(message, &signature).is_ok())
    }
}

/// `expected` is in lower case, with no `application/`.
pub(crate) fn is_media_type(member: Option<&str>, expected: &str) -> bool {
    let member = member.unwrap_or_default().to_ascii_lowercase();
    member.strip_prefix("application/").unwrap_or(&member) == expected
}
