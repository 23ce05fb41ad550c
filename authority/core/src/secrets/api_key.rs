//! API keys: `csk_` and 256 random bits.

use countersign_shared::{ids, jws};
use secrecy::SecretString;

const PREFIX: &str = "csk_";

pub fn generate() -> SecretString {
    format!("{PREFIX}{}", jws::encode(ids::random::<32>())).into()
}

pub fn is_well_formed(key: &[u8]) -> bool {
    key.strip_prefix(PREFIX.as_bytes())
        .and_then(jws::decode)
        .is_some_and(|bytes| bytes.len() == 32)
}
