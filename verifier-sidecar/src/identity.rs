//! Who a token speaks for, in the forms that front ends hand on.

use bytes::Bytes;
use countersign_shared::claims::Object;
use countersign_shared::verify::{Standing, VerifiedToken};
use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use std::sync::atomic::AtomicU64;

/// The headers that carry an identity, in the order of [`Identity::headers`].
pub(crate) static HEADERS: [HeaderName; 5] = [
    HeaderName::from_static("x-auth-subject"),
    HeaderName::from_static("x-auth-realm"),
    HeaderName::from_static("x-auth-session"),
    HeaderName::from_static("x-auth-scope"),
    HeaderName::from_static("x-auth-client"),
];

/// The holder of a verified token. Only a [`Verifier`](crate::Verifier) makes one.
#[derive(Debug)]
pub struct Identity {
    pub(crate) standing: Standing,
    /// The epoch at which the token was last found unrevoked.
    pub(crate) cleared: AtomicU64,
    headers: [HeaderValue; 5],
    subject: Box<str>,
    scope: Box<str>,
    payload: Box<[u8]>,
}

impl Identity {
    pub(crate) fn new(token: &VerifiedToken) -> Self {
        let claims = token.claims();
        Self {
            standing: token.standing().clone(),
            cleared: AtomicU64::new(0),
            headers: [&claims.sub, &claims.realm, &claims.sid, &claims.scope, &claims.client_id]
                .map(|text| header_value(text)),
            subject: claims.sub.as_str().into(),
            scope: claims.scope.as_str().into(),
            payload: token.payload().into(),
        }
    }

    /// The `sub` claim. It is unique only within its realm.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    pub fn has_scope(&self, scope: &str) -> bool {
        self.scope.split_ascii_whitespace().any(|held| held == scope)
    }

    /// Every claim. Parsed at each call.
    pub fn claims(&self) -> Object {
        serde_json::from_slice(&self.payload).unwrap_or_default()
    }

    /// The `x-auth-*` headers.
    pub fn headers(&self) -> impl Iterator<Item = (&'static HeaderName, &HeaderValue)> {
        HEADERS.iter().zip(&self.headers)
    }

    /// Roughly the memory that this holds.
    pub(crate) fn weight(&self) -> usize {
        let headers: usize = self.headers.iter().map(HeaderValue::len).sum();
        size_of::<Self>() + headers + self.subject.len() + self.scope.len() + self.payload.len()
    }
}

/// Percent-encodes `%` and whatever HTTP would drop or change: controls, non-ASCII, and spaces at either end.
pub(crate) fn header_value(text: &str) -> HeaderValue {
    const ENCODED: &AsciiSet = &CONTROLS.add(b'%');
    let inner = text.trim_matches(' ');
    let leading = text.len() - text.trim_start_matches(' ').len();
    let mut encoded = "%20".repeat(leading);
    encoded.extend(utf8_percent_encode(inner, ENCODED));
    encoded += &"%20".repeat(text.len() - inner.len() - leading);
    // Only printable ASCII is left, so this cannot fail.
    HeaderValue::from_maybe_shared(Bytes::from(encoded)).unwrap_or(HeaderValue::from_static(""))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_text_survives_a_header(text in " {0,2}(\\PC|[\\x00-\\x20%\\x7f]){0,12} {0,2}") {
            let value = header_value(&text);
            let carried = value.to_str().unwrap().trim();
            prop_assert_eq!(percent_encoding::percent_decode_str(carried).decode_utf8().unwrap(), text);
        }
    }
}
