//! Access-token verification, for the sidecar and the authority alike.
//!
//! [`verify`] does the costly part, whose result never changes and may be cached. [`Standing`]
//! holds what must be checked again at every use.

use super::foreign;
use crate::jwe::{self, Jwe};
use crate::jws::{Header, Jws, invalid, is_media_type};
use crate::keyset::{Key, KeySet, Material};
use crate::limits;
use crate::reason::Refusal;

pub use super::verified::{Standing, VerifiedToken};

/// The `typ` header of an access token (RFC 9068).
pub const ACCESS_TYPE: &str = "at+jwt";
/// Starts every refresh token but a stateless one.
pub const REFRESH_PREFIX: &str = "csr_";
/// The `typ` header of a stateless refresh token, which is a JWE.
pub const REFRESH_TYPE: &str = "rt+jwt";

/// Whether the token has the look of a refresh token, of either kind.
pub fn is_refresh_token(token: &str) -> bool {
    let is_typed = |jwe: Jwe| jwe.header.typ.as_deref() == Some(REFRESH_TYPE);
    token.starts_with(REFRESH_PREFIX)
        || (jwe::has_shape(token) && Jwe::parse(token).is_ok_and(is_typed))
}

/// Whether [`verify`] could need an RSA private key for it, which takes milliseconds.
pub fn is_slow(token: &str) -> bool {
    let is_rsa = |jwe: Jwe| jwe.header.alg.starts_with("RSA");
    token.len() <= limits::TOKEN_BYTES
        && jwe::has_shape(token)
        && Jwe::parse(token).is_ok_and(is_rsa)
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
        return Err(invalid(
            "the token's `cty` is not JWT, so it holds no signed token",
        ));
    }
    let key = key_of(&jwe.header, keys)?;
    let Material::Decrypting(decrypting) = &key.material else {
        return Err(invalid("the token's key is not one for encryption"));
    };
    // Anyone with the public key can encrypt, so only the signature inside shows where the token
    // came from.
    verify_signed(
        &String::from_utf8_lossy(&jwe.decrypt(decrypting)?),
        keys,
        Some(key),
    )
}

fn verify_signed(
    token: &str,
    keys: &KeySet,
    envelope: Option<&Key>,
) -> Result<VerifiedToken, Refusal> {
    let jws = Jws::parse(token)?;
    let is_ours = || {
        jws.header
            .kid
            .as_deref()
            .is_some_and(|kid| keys.get(kid).is_some())
    };
    if envelope.is_none() && keys.has_foreign_issuers() && !is_ours() {
        return foreign::verify(&jws, keys, foreign::Use::Access);
    }
    if !is_media_type(jws.header.typ.as_deref(), ACCESS_TYPE) {
        return Err(invalid(
            "the token's `typ` is not at+jwt, so it is not an access token",
        ));
    }
    let key = key_of(&jws.header, keys)?;
    let Material::Verifying(verifying) = &key.material else {
        return Err(invalid("the token's key is not one for signing"));
    };
    let used = [Some(key), envelope];
    let mut token = VerifiedToken::new(
        jws.verify(verifying)?,
        keys,
        used.map(|key| key.map(|key| key.target)),
    )?;
    let mut audiences = used
        .into_iter()
        .flatten()
        .filter_map(|key| key.audience.as_ref());
    if audiences.any(|audience| token.claims().aud != std::slice::from_ref(audience)) {
        return Err(invalid(
            "the token's `aud` is not the one audience of its key",
        ));
    }
    if key
        .realm
        .as_ref()
        .is_some_and(|realm| *realm != token.claims().realm)
    {
        return Err(invalid("the token's `realm` is not that of its key"));
    }
    token.symmetric = verifying.is_symmetric();
    Ok(token)
}

fn key_of<'a>(header: &Header, keys: &'a KeySet) -> Result<&'a Key, Refusal> {
    let kid = header
        .kid
        .as_deref()
        .ok_or_else(|| invalid("the token's header has no `kid`"))?;
    keys.get(kid).ok_or_else(|| {
        invalid("the token's key is unknown, has been withdrawn, or is another audience's")
    })
}

/// Checks an opaque token as far as that can be done without the store.
pub fn screen_opaque(token: &str, keys: &KeySet) -> Result<(), Refusal> {
    if keys
        .opaque_filter()
        .is_some_and(|filter| filter.passes(token))
    {
        return Ok(());
    }
    Err(invalid(
        "the opaque token is damaged, or does not come from this authority",
    ))
}

/// Takes up the claims that the authority holds for an opaque token. `payload` must come from the
/// authority.
pub fn resolved(payload: Vec<u8>, keys: &KeySet) -> Result<VerifiedToken, Refusal> {
    VerifiedToken::new(payload, keys, [None; 2])
}

#[cfg(test)]
mod tests;
