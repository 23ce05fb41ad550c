//! Encrypts to an X25519 key. `seal.proto` gives the format.
//!
//! The sender keeps nothing that opens a payload. Whoever gets the recipient's secret key can open
//! them all.

use crate::ids;
use aes_gcm::aead::{AeadInOut, KeyInit, consts::U16};
use aes_gcm::{AesGcm, aes::Aes256};
use x25519_dalek::{SharedSecret, StaticSecret};
use zeroize::Zeroizing;

/// What a payload adds to its plaintext: an ephemeral key, a nonce and a tag.
pub const OVERHEAD: usize = 32 + 16 + 16;

type Cipher = AesGcm<Aes256, U16>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("an X25519 key is 32 bytes, not {0}")]
    KeyLength(usize),
    #[error("the X25519 key has a low order, so it would protect nothing")]
    LowOrder,
    #[error("the payload is shorter than its 64-byte header")]
    Short,
    #[error("the payload was altered, or sealed to another key")]
    Inauthentic,
    #[error("the plaintext is too long to encrypt")]
    TooLong,
}

/// A key that can be sealed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey([u8; 32]);

/// A key that opens payloads.
pub struct SecretKey(StaticSecret);

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let key = Self(
            bytes
                .try_into()
                .map_err(|_| Error::KeyLength(bytes.len()))?,
        );
        // Every secret clears the cofactor, so any one of them shows a low order.
        SecretKey(StaticSecret::from([1; 32]))
            .agree(key)
            .map(|_| key)
    }

    /// The ephemeral key of a payload that has the right form.
    pub fn of_payload(payload: &[u8]) -> Result<Self, Error> {
        Self::from_bytes(
            payload
                .first_chunk::<OVERHEAD>()
                .map(|header| &header[..32])
                .ok_or(Error::Short)?,
        )
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn seal(&self, plaintext: &[u8]) -> Result<Vec<u8>, Error> {
        let ephemeral = SecretKey::generate();
        let nonce = ids::random::<16>();
        let salt = ephemeral.public_key();
        let cipher = cipher(&ephemeral.agree(*self)?, salt)?;
        let mut payload = [&salt.0[..], &nonce, &[0; 16], plaintext].concat();
        let (header, text) = payload.split_at_mut(OVERHEAD);
        let tag = cipher
            .encrypt_inout_detached(&nonce.into(), &[], text.into())
            .map_err(|_| Error::TooLong)?;
        header[48..].copy_from_slice(&tag);
        Ok(payload)
    }
}

impl SecretKey {
    pub fn generate() -> Self {
        Self(StaticSecret::from(ids::random::<32>()))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        <[u8; 32]>::try_from(bytes)
            .map(|bytes| Self(bytes.into()))
            .map_err(|_| Error::KeyLength(bytes.len()))
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(x25519_dalek::PublicKey::from(&self.0).to_bytes())
    }

    pub fn open(&self, payload: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let (ephemeral, rest) = payload.split_first_chunk::<32>().ok_or(Error::Short)?;
        let (nonce, rest) = rest.split_first_chunk::<16>().ok_or(Error::Short)?;
        let (tag, ciphertext) = rest.split_first_chunk::<16>().ok_or(Error::Short)?;
        let cipher = cipher(&self.agree(PublicKey(*ephemeral))?, PublicKey(*ephemeral))?;
        let mut text = Zeroizing::new(ciphertext.to_vec());
        let opened = cipher.decrypt_inout_detached(
            nonce.into(),
            &[],
            text.as_mut_slice().into(),
            tag.into(),
        );
        opened.map(|()| text).map_err(|_| Error::Inauthentic)
    }

    fn agree(&self, other: PublicKey) -> Result<SharedSecret, Error> {
        Some(self.0.diffie_hellman(&other.0.into()))
            .filter(SharedSecret::was_contributory)
            .ok_or(Error::LowOrder)
    }
}

fn cipher(shared: &SharedSecret, ephemeral: PublicKey) -> Result<Cipher, Error> {
    let mut key = Zeroizing::new([0; 32]);
    let derivation = hkdf::Hkdf::<sha2::Sha512>::new(Some(&ephemeral.0), shared.as_bytes());
    derivation
        .expand(&[], key.as_mut())
        .map_err(|_| Error::TooLong)?;
    Ok(Cipher::new((&*key).into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 32, failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_payload_opens_only_whole_and_only_with_its_key(plaintext: Vec<u8>, at: prop::sample::Index, bit in 0..8_u8) {
            let key = SecretKey::generate();
            let mut payload = key.public_key().seal(&plaintext).unwrap();
            prop_assert_eq!(&*key.open(&payload).unwrap(), &plaintext);
            prop_assert_eq!(SecretKey::generate().open(&payload).unwrap_err(), Error::Inauthentic);
            let at = at.index(payload.len());
            prop_assert!(key.open(&payload[..at]).is_err());
            payload[at] ^= 1 << bit;
            prop_assert_eq!(key.open(&payload).unwrap_err(), Error::Inauthentic);
        }
    }

    #[test]
    fn low_order_keys_are_refused_on_both_sides() {
        let order_eight = "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800";
        for key in [
            vec![0; 32],
            [&[1][..], &[0; 31]].concat(),
            hex::decode(order_eight).unwrap(),
        ] {
            assert_eq!(PublicKey::from_bytes(&key), Err(Error::LowOrder));
            assert_eq!(
                SecretKey::generate()
                    .open(&[key, vec![0; 32]].concat())
                    .unwrap_err(),
                Error::LowOrder
            );
        }
    }
}
