//! The key of the secrets that the layers above keep. It is in the keyring, so a change of the
//! master key wraps it anew and leaves what it protects as it is.

use super::master::{MasterKey, Wrapped};
use crate::model::Digest;
use anyhow::Context;
use aws_lc_rs::hmac;
use countersign_shared::ids;
use zeroize::Zeroizing;

pub const LABEL: &str = "data key";

pub struct DataKey {
    pub cipher: MasterKey,
    mac: hmac::Key,
}

impl DataKey {
    pub fn generate(master: &MasterKey) -> anyhow::Result<Wrapped> {
        master.wrap(LABEL, Zeroizing::new(ids::random::<64>()).as_ref())
    }

    pub fn open(wrapped: &Wrapped, master: &MasterKey) -> anyhow::Result<Self> {
        let bytes = master.unwrap(LABEL, wrapped)?;
        let damaged = "the data key is damaged";
        let (for_cipher, for_mac) = bytes.split_at_checked(32).context(damaged)?;
        Ok(Self {
            cipher: MasterKey::from_bytes(for_cipher).context(damaged)?,
            mac: hmac::Key::new(hmac::HMAC_SHA256, for_mac),
        })
    }

    /// The first part names its purpose. No part but the last has a NUL.
    pub fn mac(&self, parts: &[&[u8]]) -> Digest {
        Digest::of(hmac::sign(&self.mac, &parts.join(&0)).as_ref())
    }
}
