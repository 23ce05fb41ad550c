//! Refresh tokens. After the prefix comes base64url of, with numbers big-endian:
//!
//! `version (1) ‖ MAC key id (4) ‖ session id (16) ‖ generation (8) ‖ secret (32) ‖ realm ‖ HMAC-SHA256 (32)`

use aws_lc_rs::hmac;
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{ids::SessionId, jws, verify::REFRESH_PREFIX};
use zeroize::Zeroizing;

const VERSION: u8 = 1;
/// Above the longest that we make.
const LONGEST: usize = 256;

pub struct RefreshToken {
    pub session: SessionId,
    pub generation: u64,
    pub secret: Zeroizing<[u8; 32]>,
    /// Lets the log be asked about a session whose row is gone.
    pub realm: String,
}

/// The keys that authenticate refresh tokens, newest last.
pub struct MacKeys(Vec<(u32, hmac::Key)>);

impl MacKeys {
    pub fn new(keys: Vec<(u32, impl AsRef<[u8]>)>) -> Self {
        Self(keys.into_iter().map(|(id, secret)| (id, hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref()))).collect())
    }

    pub fn newest(&self) -> u32 {
        self.0.last().map_or(0, |(id, _)| *id)
    }

    fn get(&self, id: u32) -> Option<&hmac::Key> {
        self.0.iter().find(|(known, _)| *known == id).map(|(_, key)| key)
    }

    /// The same token and key always give the same text, so a retry gets the same successor.
    pub fn write(&self, token: &RefreshToken, key: u32) -> Option<String> {
        let (key_id, generation) = (key.to_be_bytes(), token.generation.to_be_bytes());
        let parts = [&[VERSION][..], &key_id, &token.session.0, &generation, &*token.secret, token.realm.as_bytes()];
        let mut bytes = Zeroizing::new(parts.concat());
        let mac = hmac::sign(self.get(key)?, &bytes);
        bytes.extend_from_slice(mac.as_ref());
        Some(format!("{REFRESH_PREFIX}{}", jws::encode(&bytes)))
    }

    pub fn read(&self, text: &str) -> Result<RefreshToken, Refusal> {
        let Some(encoded) = text.strip_prefix(REFRESH_PREFIX) else {
            return Err(
                Reason::InvalidToken.because(format!("this is not a refresh token: those start with {REFRESH_PREFIX}"))
            );
        };
        let bytes = Some(encoded).filter(|text| text.len() <= LONGEST).and_then(jws::decode).map(Zeroizing::new);
        bytes.and_then(|bytes| self.parse(&bytes)).ok_or_else(|| {
            Reason::InvalidToken.because("the refresh token is damaged, or does not come from this authority")
        })
    }

    fn parse(&self, bytes: &[u8]) -> Option<RefreshToken> {
        let (signed, mac) = bytes.split_last_chunk::<32>()?;
        let (key, rest) = signed.strip_prefix(&[VERSION])?.split_first_chunk()?;
        hmac::verify(self.get(u32::from_be_bytes(*key))?, signed, mac).ok()?;
        let (session, rest) = rest.split_first_chunk()?;
        let (generation, rest) = rest.split_first_chunk()?;
        let (secret, realm) = rest.split_first_chunk()?;
        Some(RefreshToken {
            session: SessionId(*session),
            generation: u64::from_be_bytes(*generation),
            secret: Zeroizing::new(*secret),
            realm: String::from_utf8(realm.to_vec()).ok()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_token_reads_back_and_no_edit_of_it_does(
            generation: u64, secret: [u8; 32], realm in "[a-z]{1,64}", at: prop::sample::Index, edit in "[!-~]{0,2}",
        ) {
            let keys = MacKeys::new(vec![(1, [1; 32]), (2, [2; 32])]);
            let token = RefreshToken { session: SessionId([7; 16]), generation, secret: secret.into(), realm };
            let text = keys.write(&token, 1).unwrap();
            let read = keys.read(&text).unwrap();
            prop_assert_eq!((read.session, read.generation, *read.secret, read.realm), (token.session, generation, secret, token.realm));

            let (mut edited, at) = (text.clone(), at.index(text.len()));
            edited.replace_range(at..=at, &edit);
            prop_assert_eq!(keys.read(&edited).is_ok(), edited == text);
        }
    }
}
