//! What is stored of one subject.

use crate::Result;
use countersign_shared::{clock::Time, reason::Reason, seal};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A subject's key and the index of its values. Every write goes through its version, which bounds
/// the count.
#[derive(Default, Serialize, Deserialize)]
pub struct Vault {
    #[serde(with = "hex::serde")]
    pub public_key: Vec<u8>,
    pub values: BTreeMap<String, SealedValue>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SealedValue {
    pub size: usize,
    #[serde(with = "hex::serde")]
    pub public_key: Vec<u8>,
    pub stored_at: Time,
}

impl Vault {
    pub(super) fn key(&self) -> Result<seal::PublicKey> {
        let missing = |_| {
            Reason::FailedPrecondition
                .because("the subject has no public key; register one with SetPublicKey")
        };
        seal::PublicKey::from_bytes(&self.public_key).map_err(missing)
    }

    pub fn seal(&self, plaintext: &[u8]) -> Result<Vec<u8>> {
        self.key()?
            .seal(plaintext)
            .map_err(|error| Reason::InvalidArgument.because(error.to_string()))
    }
}
