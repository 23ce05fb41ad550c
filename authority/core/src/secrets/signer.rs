//! A private key that is parsed once. `jsonwebtoken` would parse and check it again for every
//! token.

use crate::model::Algorithm;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, RSA_PKCS1_SHA256,
};
use aws_lc_rs::{hmac, rand::SystemRandom, rsa};

pub enum Signer {
    Es256(EcdsaKeyPair),
    EdDsa(Ed25519KeyPair),
    Rs256(rsa::KeyPair),
    Hs256(Box<hmac::Key>),
}

impl Signer {
    /// `private` is PKCS #8, or the secret. `None` if the algorithm does not sign.
    pub fn new(algorithm: Algorithm, private: &[u8]) -> anyhow::Result<Option<Self>> {
        Ok(Some(match algorithm {
            Algorithm::Es256 => Self::Es256(EcdsaKeyPair::from_pkcs8(
                &ECDSA_P256_SHA256_FIXED_SIGNING,
                private,
            )?),
            Algorithm::EdDsa => Self::EdDsa(Ed25519KeyPair::from_pkcs8_maybe_unchecked(private)?),
            Algorithm::Rs256 => Self::Rs256(rsa::KeyPair::from_pkcs8(private)?),
            Algorithm::Hs256 => Self::Hs256(Box::new(hmac::Key::new(hmac::HMAC_SHA256, private))),
            Algorithm::EcdhEs | Algorithm::RsaOaep => return Ok(None),
        }))
    }

    pub fn sign(&self, message: &[u8]) -> anyhow::Result<Vec<u8>> {
        Ok(match self {
            Self::Es256(key) => key.sign(&SystemRandom::new(), message)?.as_ref().into(),
            Self::EdDsa(key) => key.try_sign(message)?.as_ref().into(),
            Self::Rs256(key) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(
                    &RSA_PKCS1_SHA256,
                    &SystemRandom::new(),
                    message,
                    &mut signature,
                )?;
                signature
            }
            Self::Hs256(key) => hmac::sign(key, message).as_ref().into(),
        })
    }
}
