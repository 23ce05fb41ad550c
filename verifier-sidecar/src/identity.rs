//! Who a token speaks for, in the forms that front ends hand on.

use crate::{rules::Shown, verifier::FromCookie};
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use countersign_shared::claims::{self, Object};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::verify::{Standing, VerifiedToken};
use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;
use std::borrow::Cow;
use std::sync::{Arc, OnceLock, atomic::AtomicU64};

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
    /// The version of the revocation set at which the token was last found unrevoked.
    pub(crate) cleared: AtomicU64,
    pub(crate) headers: [HeaderValue; 5],
    excerpt: ArcSwapOption<Excerpt>,
    pub(crate) cookie: Option<Box<FromCookie>>,
    shown: OnceLock<Box<Shown>>,
    /// What `Verify` answers, once it has been asked.
    pub(crate) reply: OnceLock<Bytes>,
    /// The headers' values, the subject, the scope and the claims, end to end, to spare memory and
    /// cache misses.
    text: Bytes,
    /// Where each of the last three starts.
    starts: [usize; 3],
}

/// The claims that one set of rules names, each also as a header.
#[derive(Debug)]
pub(crate) struct Excerpt {
    rules: u64,
    pub claims: Vec<Option<(Value, HeaderValue)>>,
}

impl Identity {
    pub(crate) fn new(token: &VerifiedToken) -> Self {
        let claims = token.claims();
        let mut text = Vec::with_capacity(2 * token.payload().len());
        let mut ends = [0; 6];
        for (at, value) in [
            &claims.sub,
            &claims.realm,
            &claims.sid,
            &claims.scope,
            &claims.client_id,
        ]
        .iter()
        .enumerate()
        {
            text.extend_from_slice(encode(value).as_bytes());
            ends[at + 1] = text.len();
        }
        let starts = [
            claims.sub.as_bytes(),
            claims.scope.as_bytes(),
            token.payload(),
        ]
        .map(|part| {
            text.extend_from_slice(part);
            text.len() - part.len()
        });
        let text = Bytes::copy_from_slice(&text);
        let headers = std::array::from_fn(|at| ascii(text.slice(ends[at]..ends[at + 1])));
        let standing = token.standing().clone();
        let excerpt = ArcSwapOption::empty();
        Self {
            standing,
            cleared: AtomicU64::new(0),
            headers,
            excerpt,
            cookie: None,
            shown: OnceLock::new(),
            reply: OnceLock::new(),
            text,
            starts,
        }
    }

    fn part(&self, at: usize) -> &str {
        str::from_utf8(&self.text[self.starts[at]..self.starts[at + 1]]).unwrap_or_default()
    }

    /// The `sub` claim. It is unique only within its realm.
    pub fn subject(&self) -> &str {
        self.part(0)
    }

    pub fn has_scope(&self, scope: &str) -> bool {
        self.part(1)
            .split_ascii_whitespace()
            .any(|held| held == scope)
    }

    pub(crate) fn require_scopes(&self, scopes: &[String]) -> Result<(), Refusal> {
        match scopes.iter().find(|scope| !self.has_scope(scope)) {
            Some(scope) => {
                Err(Reason::InsufficientScope
                    .because(format!("the token lacks the scope {scope:?}")))
            }
            None => Ok(()),
        }
    }

    /// Worked out once for each set of rules.
    pub(crate) fn excerpt(&self, rules: u64, names: &[String]) -> Arc<Excerpt> {
        if let Some(known) = self
            .excerpt
            .load_full()
            .filter(|known| known.rules == rules)
        {
            return known;
        }
        let all = self.claims();
        let claims = names
            .iter()
            .map(|name| claims::find(&all, name).map(|claim| (claim.clone(), claim_header(claim))));
        let excerpt = Arc::new(Excerpt {
            rules,
            claims: claims.collect(),
        });
        self.excerpt.store(Some(excerpt.clone()));
        excerpt
    }

    pub(crate) fn shown(&self) -> &Shown {
        self.shown.get_or_init(|| Shown::of(&self.claims()).into())
    }

    /// Every claim. Parsed at each call.
    pub fn claims(&self) -> Object {
        serde_json::from_slice(&self.text[self.starts[2]..]).unwrap_or_default()
    }

    /// Whether the two differ in nothing but their times and ids.
    pub(crate) fn says_the_same(&self, other: &Self) -> bool {
        let lasting = |identity: &Self| {
            let mut claims = identity.claims();
            claims.retain(|name, _| !["iat", "nbf", "exp", "jti"].contains(&name.as_str()));
            claims
        };
        lasting(self) == lasting(other)
    }

    /// The `x-auth-*` headers.
    pub fn headers(&self) -> impl Iterator<Item = (&'static HeaderName, &HeaderValue)> {
        HEADERS.iter().zip(&self.headers)
    }

    /// Roughly the memory that this holds.
    pub(crate) fn weight(&self) -> usize {
        const COOKIE_BYTES: usize = size_of::<FromCookie>() + 128;
        let cookie = self.cookie.as_ref().map_or(0, |_| COOKIE_BYTES);
        let reply = self.reply.get().map_or(0, Bytes::len);
        size_of::<Self>() + self.text.len() + self.standing.extra_bytes() + cookie + reply
    }
}

/// Whether a server could take one name for the other. CGI and its heirs turn all punctuation into
/// `_`.
pub(crate) fn is_alike(own: &HeaderName, other: &HeaderName) -> bool {
    is_spelling_of(own.as_str(), other.as_str())
}

pub(crate) fn is_spelling_of(own: &str, other: &str) -> bool {
    let fold = |byte: u8| {
        if byte.is_ascii_alphanumeric() {
            byte
        } else {
            b'-'
        }
    };
    own.len() == other.len() && own.bytes().map(fold).eq(other.bytes().map(fold))
}

/// A list is joined by commas, with any comma in an item encoded. An object is JSON.
fn claim_header(claim: &Value) -> HeaderValue {
    let text = |value: &Value| {
        encode(&claims::scalar(value).unwrap_or_else(|| value.to_string().into())).into_owned()
    };
    ascii(match claim {
        Value::Array(items) => items
            .iter()
            .map(|item| text(item).replace(',', "%2C"))
            .collect::<Vec<_>>()
            .join(","),
        one => text(one),
    })
}

/// Percent-encodes `%` and whatever HTTP would drop or change: controls, non-ASCII, and spaces at
/// either end.
fn encode(text: &str) -> Cow<'_, str> {
    const ENCODED: &AsciiSet = &CONTROLS.add(b'%');
    let inner = text.trim_matches(' ');
    if inner.len() == text.len() {
        return utf8_percent_encode(text, ENCODED).into();
    }
    let leading = text.len() - text.trim_start_matches(' ').len();
    let mut encoded = "%20".repeat(leading);
    encoded.extend(utf8_percent_encode(inner, ENCODED));
    (encoded + &"%20".repeat(text.len() - inner.len() - leading)).into()
}

fn ascii(encoded: impl Into<Bytes>) -> HeaderValue {
    // Only printable ASCII is left, so this cannot fail.
    HeaderValue::from_maybe_shared(encoded.into()).unwrap_or(HeaderValue::from_static(""))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_text_survives_a_header(text in " {0,2}(\\PC|[\\x00-\\x20%\\x7f]){0,12} {0,2}") {
            let value = ascii(encode(&text).into_owned());
            let carried = value.to_str().unwrap().trim();
            prop_assert_eq!(percent_encoding::percent_decode_str(carried).decode_utf8().unwrap(), text);
        }
    }
}
