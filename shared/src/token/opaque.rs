//! Opaque access tokens: the prefix, then base64url of 32 random bytes and a 16-byte check value.

use crate::{ids, jws};
use aws_lc_rs::{constant_time, hmac};

/// Starts every opaque access token.
pub const PREFIX: &str = "csa_";

/// Tells the authority's opaque tokens from junk, so that junk never causes a call. Passing proves
/// nothing more.
pub struct Filter(hmac::Key);

impl Filter {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub fn new_token(&self) -> String {
        let random = ids::random::<32>();
        format!(
            "{PREFIX}{}",
            jws::encode([&random, &hmac::sign(&self.0, &random).as_ref()[..16]].concat())
        )
    }

    /// For other values that junk must not pass for. None is that of a token, which is shorter.
    pub fn check_value(&self, parts: &[&str]) -> Vec<u8> {
        let message = format!("a check value of something other than a token: {parts:?}");
        hmac::sign(&self.0, message.as_bytes()).as_ref()[..16].into()
    }

    pub fn passes(&self, token: &str) -> bool {
        let bytes = token
            .strip_prefix(PREFIX)
            .filter(|text| text.len() == 64)
            .and_then(jws::decode);
        bytes
            .as_deref()
            .and_then(<[u8]>::split_first_chunk::<32>)
            .is_some_and(|(random, check)| {
                constant_time::verify_slices_are_equal(
                    &hmac::sign(&self.0, random).as_ref()[..16],
                    check,
                )
                .is_ok()
            })
    }
}
