//! One sign-in, from its start to its callback.
//!
//! A browser has one flow cookie, a random key, however many sign-ins it begins. All else is in the
//! `state`: `tag.retries.salt.path`. The tag and the PKCE verifier are both MACs of the rest under
//! that key, so only the browser that began a sign-in can finish it.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::{constant_time, hmac};
use countersign_shared::{ids, jws};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

/// So that the `state` stays within the authority's 4,096 bytes.
const PATH_BYTES: usize = 3000;

pub struct Flow {
    /// Local, and fit for a `Location`.
    pub path: String,
    /// It is the second try, after a callback that failed.
    pub is_retry: bool,
    /// The state without its tag.
    body: String,
}

pub fn is_same(one: &str, other: &str) -> bool {
    constant_time::verify_slices_are_equal(one.as_bytes(), other.as_bytes()).is_ok()
}

pub fn new_key() -> String {
    jws::encode(ids::random::<32>())
}

pub fn is_key(text: &str) -> bool {
    jws::decode(text).is_some_and(|bytes| bytes.len() == 32)
}

/// The path and query to come back to. One that a browser or a service could take for another
/// site's becomes `/`.
pub fn local_path(target: &[u8]) -> String {
    const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');
    let mut path = percent_encode(target, ENCODED).to_string();
    if path.len() > PATH_BYTES {
        path.truncate(path.find('?').unwrap_or(0));
    }
    let mut decoded = percent_encoding::percent_decode_str(&path);
    let is_rooted = decoded.next() == Some(b'/') && path.starts_with('/');
    let could_name_a_host = decoded
        .next()
        .is_some_and(|byte| matches!(byte, b'/' | b'\\' | ..=b' '));
    if !is_rooted || could_name_a_host || path.len() > PATH_BYTES || path.starts_with(super::PREFIX)
    {
        return "/".into();
    }
    path
}

impl Flow {
    pub fn begin(target: &[u8], is_retry: bool) -> Self {
        let path = local_path(target);
        let salt = jws::encode(ids::random::<12>());
        let body = format!("{}.{salt}.{}", u8::from(is_retry), jws::encode(&path));
        Self {
            path,
            is_retry,
            body,
        }
    }

    /// Anyone can have written it, until [`Self::state`] is found to be the same.
    pub fn read(state: &str) -> Option<Self> {
        let (_, body) = state.split_once('.')?;
        let (retries, rest) = body.split_once('.')?;
        let (_, path) = rest.split_once('.')?;
        Some(Self {
            path: local_path(&jws::decode(path)?),
            is_retry: retries != "0",
            body: body.into(),
        })
    }

    fn mac(&self, key: &str, purpose: &str) -> hmac::Tag {
        let key = hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes());
        hmac::sign(&key, format!("{purpose} {}", self.body).as_bytes())
    }

    pub fn state(&self, key: &str) -> String {
        let tag = jws::encode(&self.mac(key, "state").as_ref()[..16]);
        format!("{tag}.{}", self.body)
    }

    pub fn verifier(&self, key: &str) -> String {
        jws::encode(self.mac(key, "verifier"))
    }

    pub fn challenge(&self, key: &str) -> String {
        jws::encode(digest(&SHA256, self.verifier(key).as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..Default::default() })]

        #[test]
        fn a_state_brings_back_a_local_path_and_fits_one_browser(
            target in "(/|\\\\|%2[fF]|%5c|%09|%20|\t|\n| |é|@|:|a|\\?){0,6}(x{2990,3010})?",
            is_retry: bool,
        ) {
            let flow = Flow::begin(target.as_bytes(), is_retry);
            let key = new_key();
            let state = flow.state(&key);
            let read = Flow::read(&state).unwrap();
            prop_assert!(state.len() <= 4096);
            prop_assert_eq!((&read.path, read.is_retry), (&flow.path, is_retry));
            prop_assert_eq!(read.verifier(&key), flow.verifier(&key));
            prop_assert_ne!(read.state(&new_key()), state);
            prop_assert!(read.path.starts_with('/') && !read.path.starts_with("//"));
            prop_assert!(read.path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\'));
        }
    }
}
