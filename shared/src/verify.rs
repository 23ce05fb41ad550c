//! Access-token verification, for the sidecar and the authority alike.
//!
//! [`verify`] does the costly part, whose result never changes and may be cached. [`Standing`] holds what must be
//! checked again at every use.

use crate::claims::{Claims, Object};
use crate::clock::Time;
use crate::jws::{Jws, invalid};
use crate::keyset::KeySet;
use crate::limits;
use crate::reason::{Reason, Refusal};
use crate::revocation::{Mark, Target};
use std::time::Duration;

/// The `typ` header of an access token (RFC 9068).
pub const ACCESS_TYPE: &str = "at+jwt";
/// Starts every refresh token.
pub const REFRESH_PREFIX: &str = "csr_";

/// An access token that is known to come from the authority. It may have expired or been revoked.
#[derive(Debug)]
pub struct VerifiedToken {
    claims: Claims,
    payload: Vec<u8>,
    standing: Standing,
}

/// Checks a token's form, signature and issuer.
pub fn verify(token: &str, keys: &KeySet) -> Result<VerifiedToken, Refusal> {
    if token.len() > limits::TOKEN_BYTES {
        return Err(invalid("the token is longer than 16 KiB"));
    }
    if token.starts_with(REFRESH_PREFIX) {
        return Err(invalid("this is a refresh token; send the access token"));
    }
    let jws = Jws::parse(token)?;
    let typ = jws.header.typ.as_deref().unwrap_or_default().to_ascii_lowercase();
    if typ.strip_prefix("application/").unwrap_or(&typ) != ACCESS_TYPE {
        return Err(invalid("the token's `typ` is not at+jwt, so it is not an access token"));
    }
    let kid = jws.header.kid.as_deref().ok_or_else(|| invalid("the token's header has no `kid`"))?;
    let key = keys.get(kid).ok_or_else(|| invalid("the token's key is unknown, or has been withdrawn"))?;
    VerifiedToken::new(jws.verify(&key.verifying)?, keys, key.target)
}

impl VerifiedToken {
    fn new(payload: Vec<u8>, keys: &KeySet, key: Target) -> Result<Self, Refusal> {
        let claims: Claims = serde_json::from_slice(&payload).map_err(|error| {
            // Other messages may quote a claim's value.
            match error.to_string().split(" at line").next().filter(|text| text.starts_with("missing field")) {
                Some(missing) => invalid(format!("the token's claims have a {missing}")),
                None => invalid("the token's claims are not JSON, or one is repeated or has the wrong type"),
            }
        })?;
        if claims.iss != keys.issuer() {
            return Err(invalid("the token's `iss` is not this authority"));
        }
        let standing = Standing {
            not_before: Time::from_seconds(claims.nbf.max(claims.iat)),
            expires: Time::from_seconds(claims.exp),
            stamp: claims.rev,
            token: Target::token(&claims.realm, &claims.jti),
            session: Target::session(&claims.realm, &claims.sid),
            subject: Target::subject(&claims.realm, &claims.sub),
            key,
        };
        Ok(Self { claims, payload, standing })
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// Every claim, the caller's own included, as JSON text.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Every claim, the caller's own included.
    pub fn all_claims(&self) -> Object {
        serde_json::from_slice(&self.payload).unwrap_or_default()
    }

    pub fn standing(&self) -> &Standing {
        &self.standing
    }

    /// Checks that the token is meant for a verifier that accepts these realms and audiences.
    pub fn check_addressee(
        &self,
        realm: impl Fn(&str) -> bool,
        audience: impl Fn(&str) -> bool,
    ) -> Result<(), Refusal> {
        if !realm(&self.claims.realm) {
            return Err(invalid("the token belongs to a realm that is not accepted here"));
        }
        if !self.claims.aud.iter().any(|name| audience(name)) {
            return Err(invalid("the token's `aud` names no audience that is accepted here"));
        }
        Ok(())
    }
}

/// What decides whether a verified token is good at a given moment.
#[derive(Clone, Debug)]
pub struct Standing {
    not_before: Time,
    expires: Time,
    stamp: u64,
    token: Target,
    session: Target,
    subject: Target,
    key: Target,
}

impl Standing {
    /// `forgotten_until` is the latest expiry whose revocations may have been dropped. It overrules the leeway,
    /// so that raising the leeway or turning a clock back revives nothing.
    pub fn check_time(&self, now: Time, leeway: Duration, forgotten_until: Time) -> Result<(), Refusal> {
        if now >= self.expires + leeway || self.expires <= forgotten_until {
            return Err(Reason::TokenExpired.because(format!("the token expired at {}", self.expires)));
        }
        if now + leeway < self.not_before {
            return Err(invalid(format!("the token is not valid before {}", self.not_before)));
        }
        Ok(())
    }

    /// The targets that [`Self::check_revocation`] may look up.
    pub fn targets(&self) -> Vec<Target> {
        vec![self.token, self.session, self.subject, self.key]
    }

    pub fn check_revocation(&self, keys: &KeySet, find: impl Fn(Target) -> Option<Mark>) -> Result<(), Refusal> {
        let detail = if find(self.token).is_some() {
            "the token has been revoked"
        } else if find(self.session).is_some() {
            "the token's session has ended"
        } else if find(self.subject).is_some_and(|mark| self.stamp < mark.revision) {
            "the token's subject has been signed out everywhere"
        } else if !keys.holds(self.key) || find(self.key).is_some() {
            "the token's key has been withdrawn"
        } else {
            return Ok(());
        };
        Err(Reason::TokenRevoked.because(detail))
    }
}

#[cfg(test)]
mod tests;
