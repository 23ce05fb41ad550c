//! DPoP (RFC 9449): a request's proof that its sender holds the key that a token is bound to.

mod key;
mod replays;
#[cfg(test)]
mod tests;
mod url;

pub use key::ALGORITHMS;
pub use url::Url;

use crate::clock::Time;
use crate::reason::{Reason, Refusal};
use crate::{jws, limits};
use aws_lc_rs::digest::{SHA256, digest};
use http::HeaderMap;
use key::Jwk;
use replays::Replays;
use serde::Deserialize;
use std::borrow::Cow;

/// How many seconds a proof's `iat` may be from our time, either way.
const WINDOW: i64 = 60;
const PROOF_BYTES: usize = 8 * 1024;

fn bad(problem: impl Into<Cow<'static, str>>) -> Refusal {
    Reason::InvalidDpopProof.because(problem)
}

/// The request's one `DPoP` header.
pub fn from_headers(headers: &HeaderMap) -> Result<Option<&[u8]>, Refusal> {
    let mut values = headers.get_all("dpop").iter();
    let first = values.next();
    if values.next().is_some() {
        return Err(bad("the request has two DPoP headers"));
    }
    Ok(first.map(|value| value.as_bytes()))
}

/// Checks a key's thumbprint (RFC 7638), with an error like that of [`crate::ids::check_id`].
pub fn check_thumbprint(text: &str) -> Result<(), String> {
    match jws::decode(text) {
        Some(hash) if hash.len() == 32 => Ok(()),
        _ => Err("must be a key's SHA-256 thumbprint in base64url, with no padding".into()),
    }
}

/// What a proof must say.
pub struct Expected<'a> {
    pub method: &'a str,
    /// Says why the URL that the proof names is not the request's.
    pub check_url: &'a (dyn Fn(&Url) -> Result<(), String> + Sync),
    /// The access token that comes with it, and the thumbprint that this is bound to.
    pub token: Option<(&'a [u8], &'a str)>,
    pub now: Time,
}

#[derive(Deserialize)]
struct Header<'a> {
    #[serde(borrow)]
    typ: Option<Cow<'a, str>>,
    #[serde(borrow)]
    alg: Cow<'a, str>,
    #[serde(borrow)]
    jwk: Jwk<'a>,
    #[serde(default, deserialize_with = "jws::present")]
    crit: bool,
}

#[derive(Deserialize)]
struct Claims<'a> {
    #[serde(borrow)]
    jti: Cow<'a, str>,
    #[serde(borrow)]
    htm: Cow<'a, str>,
    #[serde(borrow)]
    htu: Cow<'a, str>,
    iat: f64,
    ath: Option<String>,
}

/// Checks proofs, and remembers them so that each works once.
#[derive(Default)]
pub struct Proofs(Replays);

impl Proofs {
    /// Returns the thumbprint of the key that made it.
    pub fn accept(&self, proof: &[u8], expected: &Expected) -> Result<String, Refusal> {
        let (signed, [header, claims, signature]) = split(proof)?;
        let header: Header = serde_json::from_slice(&header)
            .map_err(|_| bad("the proof's header must be JSON with `typ`, `alg` and `jwk`"))?;
        let claims: Claims = serde_json::from_slice(&claims).map_err(|_| {
            bad("the proof's claims must be JSON with `jti`, `htm`, `htu` and `iat`")
        })?;
        header.check()?;
        claims.check(expected)?;

        let thumbprint = header.jwk.thumbprint().map_err(bad)?;
        if expected.token.is_some_and(|(_, key)| key != thumbprint) {
            return Err(bad(
                "the proof is made with another key than the token is bound to",
            ));
        }
        let verified = header.jwk.verify(&header.alg, signed, &signature);
        verified.map_err(bad)?;

        // Last, so that only a key's holder can take up memory, or a `jti`.
        let id = (&thumbprint, &claims.jti);
        self.0
            .spend(id, claims.iat as i64, expected.now.seconds())?;
        Ok(thumbprint)
    }
}

/// What was signed, and the three parts decoded.
fn split(proof: &[u8]) -> Result<(&[u8], [Vec<u8>; 3]), Refusal> {
    if proof.len() > PROOF_BYTES {
        return Err(bad("the proof is longer than 8 KiB"));
    }
    let parts = || {
        let (signed, signature) = str::from_utf8(proof).ok()?.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let [header, claims, signature] = [header, claims, signature].map(jws::decode);
        Some((signed.as_bytes(), [header?, claims?, signature?]))
    };
    parts().ok_or_else(|| bad("the proof is not one JWT"))
}

impl Header<'_> {
    fn check(&self) -> Result<(), Refusal> {
        if !jws::is_media_type(self.typ.as_deref(), "dpop+jwt") {
            return Err(bad("the proof's `typ` is not dpop+jwt"));
        }
        if self.crit {
            return Err(bad(
                "the proof's header has `crit`, and no extension is supported",
            ));
        }
        Ok(())
    }
}

impl Claims<'_> {
    fn check(&self, expected: &Expected) -> Result<(), Refusal> {
        if !(1..=limits::ID_BYTES).contains(&self.jti.len()) {
            return Err(bad("the proof's `jti` must have 1 to 256 bytes"));
        }
        if self.htm != expected.method {
            return Err(bad("the proof's `htm` is not the request's method"));
        }
        let url = Url::parse(&self.htu).ok_or_else(|| bad("the proof's `htu` is not a URL"))?;
        (expected.check_url)(&url).map_err(bad)?;
        if (self.iat as i64).abs_diff(expected.now.seconds()) > WINDOW.unsigned_abs() {
            return Err(bad(format!(
                "the proof's `iat` is over {WINDOW} seconds from the time here, {}",
                expected.now
            )));
        }
        match (expected.token, &self.ath) {
            (None, _) => Ok(()),
            (Some(_), None) => Err(bad("the proof has no `ath`")),
            (Some((token, _)), Some(hash)) if *hash == jws::encode(digest(&SHA256, token)) => {
                Ok(())
            }
            (Some(_), Some(_)) => Err(bad("the proof's `ath` is not the hash of the token")),
        }
    }
}
