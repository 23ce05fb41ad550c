//! The authority's keys, as stored: private parts are encrypted under the master key.

use crate::secrets::master::Wrapped;
use countersign_shared::{claims::Object, clock::Time};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    #[serde(rename = "ES256")]
    Es256,
}

impl Algorithm {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Es256 => "ES256",
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyring {
    /// The fingerprint of the master key that wraps everything here.
    pub master: String,
    pub keys: Vec<StoredKey>,
    /// The last one authenticates new refresh tokens.
    pub macs: Vec<MacKey>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredKey {
    pub kid: String,
    pub algorithm: Algorithm,
    /// A JSON Web Key.
    pub public: Object,
    pub private: Wrapped,
    pub created_at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MacKey {
    pub id: u32,
    pub secret: Wrapped,
}
