//! Refresh tokens. After the prefix comes base64url of, with numbers big-endian:
//!
//! `version (1) ‖ MAC key id (4) ‖ session id (16) ‖ generation (8) ‖ secret (32) ‖ realm ‖
//! HMAC-SHA256 (32)`
//!
//! A stateless one is instead its whole session in a JWE, under `dir` with a key derived from the
//! MAC key.

use crate::model::Session;
use anyhow::{Context, anyhow};
use aws_lc_rs::hmac;
use countersign_shared::jwe::{self, DecryptionKey, EncryptionKey, Jwe};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::verify::{self, REFRESH_PREFIX, REFRESH_TYPE};
use countersign_shared::{ids::SessionId, jws, limits};
use zeroize::Zeroizing;

const VERSION: u8 = 1;

pub struct RefreshToken {
    pub session: SessionId,
    pub generation: u64,
    pub secret: Zeroizing<[u8; 32]>,
    /// Lets the log be asked about a session whose row is gone.
    pub realm: String,
}

/// An authentic refresh token.
pub enum Presented {
    Stored(RefreshToken),
    Stateless(Box<Session>),
}

impl Presented {
    pub fn session(&self) -> (&str, SessionId) {
        match self {
            Self::Stored(token) => (&token.realm, token.session),
            Self::Stateless(session) => (&session.realm, session.id),
        }
    }
}

struct Key {
    id: u32,
    mac: hmac::Key,
    stateless: (EncryptionKey, DecryptionKey),
}

/// The keys that protect refresh tokens, newest last.
pub struct MacKeys(Vec<Key>);

impl MacKeys {
    pub fn new(secrets: Vec<(u32, impl AsRef<[u8]>)>) -> anyhow::Result<Self> {
        let mut keys = Vec::new();
        for (id, secret) in secrets {
            let mut derived = Zeroizing::new([0; 32]);
            let derivation = hkdf::Hkdf::<sha2::Sha256>::new(None, secret.as_ref());
            derivation
                .expand(b"countersign stateless", derived.as_mut())
                .map_err(|_| anyhow!("cannot derive a key"))?;
            let stateless = jwe::direct(&derived).map_err(anyhow::Error::msg)?;
            keys.push(Key {
                id,
                mac: hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref()),
                stateless,
            });
        }
        Ok(Self(keys))
    }

    pub fn newest(&self) -> u32 {
        self.0.last().map_or(0, |key| key.id)
    }

    /// Whether a key that once existed is gone. One that is newer than all of these may be yet to
    /// come.
    pub fn has_lost(&self, id: u32) -> bool {
        id < self.newest() && self.get(id).is_none()
    }

    fn get(&self, id: u32) -> Option<&Key> {
        self.0.iter().find(|key| key.id == id)
    }

    pub fn write_stateless(&self, session: &Session) -> anyhow::Result<String> {
        let key = self.0.last().context("there is no MAC key")?;
        let header = [("typ", REFRESH_TYPE), ("kid", &key.id.to_string())];
        key.stateless
            .0
            .encrypt(&header, &serde_json::to_vec(session)?)
            .map_err(anyhow::Error::msg)
    }

    /// The same token and key always give the same text, so a retry gets the same successor.
    pub fn write(&self, token: &RefreshToken, key: u32) -> Option<String> {
        let key_id = key.to_be_bytes();
        let generation = token.generation.to_be_bytes();
        let parts = [
            &[VERSION][..],
            &key_id,
            &token.session.0,
            &generation,
            &*token.secret,
            token.realm.as_bytes(),
        ];
        let mut bytes = Zeroizing::new(parts.concat());
        let mac = hmac::sign(&self.get(key)?.mac, &bytes);
        bytes.extend_from_slice(mac.as_ref());
        Some(format!("{REFRESH_PREFIX}{}", jws::encode(&bytes)))
    }

    pub fn read(&self, text: &str) -> Result<Presented, Refusal> {
        if text.len() > limits::TOKEN_BYTES {
            return Err(Reason::InvalidToken.because("the token is longer than 16 KiB"));
        }
        if !verify::is_refresh_token(text) {
            return Err(Reason::InvalidToken.because("this is not a refresh token"));
        }
        let presented = match text.strip_prefix(REFRESH_PREFIX) {
            Some(encoded) => jws::decode(encoded)
                .and_then(|bytes| self.parse(&Zeroizing::new(bytes)))
                .map(Presented::Stored),
            None => self.decrypt(text).map(Presented::Stateless),
        };
        presented.ok_or_else(|| {
            Reason::InvalidToken
                .because("the refresh token is damaged, its key was revoked, or it does not come from this authority")
        })
    }

    fn decrypt(&self, text: &str) -> Option<Box<Session>> {
        let jwe = Jwe::parse(text).ok()?;
        let key = self.get(jwe.header.kid.as_ref()?.parse().ok()?)?;
        serde_json::from_slice(&jwe.decrypt(&key.stateless.1).ok()?).ok()
    }

    fn parse(&self, bytes: &[u8]) -> Option<RefreshToken> {
        let (signed, mac) = bytes.split_last_chunk::<32>()?;
        let (key, rest) = signed.strip_prefix(&[VERSION])?.split_first_chunk()?;
        hmac::verify(&self.get(u32::from_be_bytes(*key))?.mac, signed, mac).ok()?;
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
            let keys = MacKeys::new(vec![(1, [1; 32]), (2, [2; 32])]).unwrap();
            let token = RefreshToken { session: SessionId([7; 16]), generation, secret: secret.into(), realm };
            let text = keys.write(&token, 1).unwrap();
            let Ok(Presented::Stored(read)) = keys.read(&text) else { panic!("it does not read back") };
            prop_assert_eq!((read.session, read.generation, *read.secret, read.realm), (token.session, generation, secret, token.realm));

            let mut edited = text.clone();
            let at = at.index(text.len());
            edited.replace_range(at..=at, &edit);
            prop_assert_eq!(keys.read(&edited).is_ok(), edited == text);
        }
    }
}
