//! Access-token verification, for the sidecar and the authority alike.
//!
//! [`verify`] does the costly part, whose result never changes and may be cached. [`Standing`] holds what must be
//! checked again at every use.

use crate::claims::{Claims, Object};
use crate::clock::Time;
use crate::era::Era;
use crate::jwe::{self, Jwe};
use crate::jws::{Header, Jws, invalid};
use crate::keyset::{Key, KeySet, Material};
use crate::reason::{Reason, Refusal};
use crate::revocation::{Mark, Target};
use crate::{foreign, limits};
use std::time::Duration;

/// The `typ` header of an access token (RFC 9068).
pub const ACCESS_TYPE: &str = "at+jwt";
/// Starts every refresh token but a stateless one.
pub const REFRESH_PREFIX: &str = "csr_";
/// The `typ` header of a stateless refresh token, which is a JWE.
pub const REFRESH_TYPE: &str = "rt+jwt";

/// Whether the token has the look of a refresh token, of either kind.
pub fn is_refresh_token(token: &str) -> bool {
    let is_typed = |jwe: Jwe| jwe.header.typ.as_deref() == Some(REFRESH_TYPE);
    token.starts_with(REFRESH_PREFIX) || (jwe::has_shape(token) && Jwe::parse(token).is_ok_and(is_typed))
}

/// Whether [`verify`] could need an RSA private key for it, which takes milliseconds.
pub fn is_slow(token: &str) -> bool {
    let is_rsa = |jwe: Jwe| jwe.header.alg.starts_with("RSA");
    token.len() <= limits::TOKEN_BYTES && jwe::has_shape(token) && Jwe::parse(token).is_ok_and(is_rsa)
}

/// An access token that is known to come from the authority, or from an issuer that it trusts. It may have expired or been revoked.
#[derive(Debug)]
pub struct VerifiedToken {
    claims: Claims,
    payload: Vec<u8>,
    standing: Standing,
    symmetric: bool,
}

/// Checks the form, signature and issuer of a JWS, or of a JWS inside a JWE.
pub fn verify(token: &str, keys: &KeySet) -> Result<VerifiedToken, Refusal> {
    let refresh = || invalid("this is a refresh token; send the access token");
    if token.len() > limits::TOKEN_BYTES {
        return Err(invalid("the token is longer than 16 KiB"));
    }
    if token.starts_with(REFRESH_PREFIX) {
        return Err(refresh());
    }
    if !jwe::has_shape(token) {
        return verify_signed(token, keys, None);
    }
    let jwe = Jwe::parse(token)?;
    if jwe.header.typ.as_deref() == Some(REFRESH_TYPE) {
        return Err(refresh());
    }
    if !is_media_type(jwe.header.cty.as_deref(), "jwt") {
        return Err(invalid("the token's `cty` is not JWT, so it holds no signed token"));
    }
    let key = key_of(&jwe.header, keys)?;
    let Material::Decrypting(decrypting) = &key.material else {
        return Err(invalid("the token's key is not one for encryption"));
    };
    // Anyone with the public key can encrypt, so only the signature inside shows where the token came from.
    verify_signed(&String::from_utf8_lossy(&jwe.decrypt(decrypting)?), keys, Some(key))
}

fn verify_signed(token: &str, keys: &KeySet, envelope: Option<&Key>) -> Result<VerifiedToken, Refusal> {
    let jws = Jws::parse(token)?;
    let is_ours = || jws.header.kid.as_deref().is_some_and(|kid| keys.get(kid).is_some());
    if envelope.is_none() && keys.has_foreign_issuers() && !is_ours() {
        return foreign::verify(&jws, keys);
    }
    if !is_media_type(jws.header.typ.as_deref(), ACCESS_TYPE) {
        return Err(invalid("the token's `typ` is not at+jwt, so it is not an access token"));
    }
    let key = key_of(&jws.header, keys)?;
    let Material::Verifying(verifying) = &key.material else {
        return Err(invalid("the token's key is not one for signing"));
    };
    let used = [Some(key), envelope];
    let mut token = VerifiedToken::new(jws.verify(verifying)?, keys, used.map(|key| key.map(|key| key.target)))?;
    let mut audiences = used.into_iter().flatten().filter_map(|key| key.audience.as_ref());
    if audiences.any(|audience| token.claims.aud != std::slice::from_ref(audience)) {
        return Err(invalid("the token's `aud` is not the one audience of its key"));
    }
    if key.realm.as_ref().is_some_and(|realm| *realm != token.claims.realm) {
        return Err(invalid("the token's `realm` is not that of its key"));
    }
    token.symmetric = verifying.is_symmetric();
    Ok(token)
}

/// `expected` is in lower case, with no `application/`.
pub(crate) fn is_media_type(member: Option<&str>, expected: &str) -> bool {
    let member = member.unwrap_or_default().to_ascii_lowercase();
    member.strip_prefix("application/").unwrap_or(&member) == expected
}

fn key_of<'a>(header: &Header, keys: &'a KeySet) -> Result<&'a Key, Refusal> {
    let kid = header.kid.as_deref().ok_or_else(|| invalid("the token's header has no `kid`"))?;
    keys.get(kid).ok_or_else(|| invalid("the token's key is unknown, has been withdrawn, or is another audience's"))
}

/// Checks an opaque token as far as that can be done without the store.
pub fn screen_opaque(token: &str, keys: &KeySet) -> Result<(), Refusal> {
    if keys.opaque_filter().is_some_and(|filter| filter.passes(token)) {
        return Ok(());
    }
    Err(invalid("the opaque token is damaged, or does not come from this authority"))
}

/// Takes up the claims that the authority holds for an opaque token. `payload` must come from the authority.
pub fn resolved(payload: Vec<u8>, keys: &KeySet) -> Result<VerifiedToken, Refusal> {
    VerifiedToken::new(payload, keys, [None; 2])
}

impl VerifiedToken {
    fn new(payload: Vec<u8>, keys: &KeySet, under: [Option<Target>; 2]) -> Result<Self, Refusal> {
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
        if keys.foreign.iter().any(|issuer| issuer.terms.realm == claims.realm) {
            return Err(invalid("the token's realm belongs to a foreign issuer"));
        }
        Ok(Self::of(claims, payload, under, None))
    }

    /// `issued_at` is for another issuer's token, which has no stamp.
    pub(crate) fn of(claims: Claims, payload: Vec<u8>, under: [Option<Target>; 2], issued_at: Option<i64>) -> Self {
        let standing = Standing {
            not_before: Time::from_seconds(claims.nbf.max(claims.iat)),
            expires: Time::from_seconds(claims.exp),
            birth: issued_at.map_or(Birth::Stamp(claims.rev), Birth::IssuedAt),
            token: Target::token(&claims.realm, &claims.jti),
            era_mark: Era::mark_in(&claims.jti),
            session: Target::session(&claims.realm, &claims.sid),
            subject: Target::subject(&claims.realm, &claims.sub),
            keys: under,
        };
        Self { claims, payload, standing, symmetric: false }
    }

    /// Whether a verifier of its audience could have made it, as with HS256.
    pub fn is_symmetric(&self) -> bool {
        self.symmetric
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
    birth: Birth,
    token: Target,
    era_mark: Option<u32>,
    session: Target,
    subject: Target,
    /// The keys that signed and encrypted it.
    keys: [Option<Target>; 2],
}

/// What places a token before or after an entry for its subject.
#[derive(Clone, Copy, Debug)]
enum Birth {
    Stamp(u64),
    /// Unix seconds, by another issuer's clock.
    IssuedAt(i64),
}

impl Birth {
    fn precedes(self, mark: Mark) -> bool {
        match self {
            Self::Stamp(stamp) => stamp < mark.revision,
            Self::IssuedAt(time) => time <= mark.written_at.into(),
        }
    }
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

    /// Whether it was issued since the floor was lowered.
    pub fn is_of(&self, era: &Era) -> bool {
        match self.birth {
            Birth::Stamp(_) => self.era_mark == Some(era.mark),
            Birth::IssuedAt(time) => time > era.began_at.seconds(),
        }
    }

    /// The targets that [`Self::check_revocation`] may look up.
    pub fn targets(&self) -> Vec<Target> {
        [self.token, self.session, self.subject].into_iter().chain(self.keys.into_iter().flatten()).collect()
    }

    pub fn check_revocation(&self, keys: &KeySet, find: impl Fn(Target) -> Option<Mark>) -> Result<(), Refusal> {
        self.check_log(find)?;
        if self.keys.into_iter().flatten().all(|key| keys.holds(key)) {
            return Ok(());
        }
        Err(Reason::TokenRevoked.because("the token's key has been withdrawn"))
    }

    /// The part of [`Self::check_revocation`] that goes by the log.
    pub fn check_log(&self, find: impl Fn(Target) -> Option<Mark>) -> Result<(), Refusal> {
        let detail = if find(self.token).is_some() {
            "the token has been revoked"
        } else if find(self.session).is_some() {
            "the token's session has ended"
        } else if find(self.subject).is_some_and(|mark| self.birth.precedes(mark)) {
            "the token's subject has been signed out everywhere"
        } else if self.keys.into_iter().flatten().any(|key| find(key).is_some()) {
            "the token's key has been withdrawn"
        } else {
            return Ok(());
        };
        Err(Reason::TokenRevoked.because(detail))
    }
}

#[cfg(test)]
mod tests;
