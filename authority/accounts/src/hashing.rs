//! Password hashes, and the few threads that compute them.

use super::foreign_hash::Hash;
use argon2::{Argon2, Params, PasswordHasher};
use countersign_core::{Result, internal};
use countersign_shared::{pool::Pool, process, reason::Reason};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

const PASSWORD_BYTES: usize = 1024;
/// Hashes that may wait for each thread: a few seconds' work.
const QUEUE_PER_THREAD: usize = 128;
const MOST_THREADS: usize = 16;
/// OWASP's parameters: 19 MiB, two passes, one lane.
const CURRENT: &str = "$argon2id$v=19$m=19456,t=2,p=1$";

/// Uses half of the cores, so that a flood of logins leaves the rest to everything else.
pub fn pool() -> Pool {
    let threads = (process::cores() / 2).clamp(1, MOST_THREADS);
    Pool::new(threads, threads * QUEUE_PER_THREAD)
}

pub struct Password {
    /// As it was typed, which is what most other systems hashed.
    raw: Zeroizing<String>,
    /// In NFKC, so that every keyboard gives the same.
    pub normal: Zeroizing<String>,
}

pub enum Check {
    Wrong,
    Right,
    /// Right, and this hash should replace the stored one.
    Outdated(String),
}

impl Password {
    pub fn new(text: &str) -> Result<Self> {
        if text.len() > PASSWORD_BYTES {
            return Err(Reason::InvalidArgument.because("the password is longer than 1,024 bytes"));
        }
        Ok(Self {
            raw: Zeroizing::new(text.into()),
            normal: Zeroizing::new(text.nfkc().collect()),
        })
    }

    pub fn hash(&self) -> Result<String> {
        let params = Params::new(19 * 1024, 2, 1, None)
            .map_err(|error| internal(anyhow::anyhow!("{error}")))?;
        let hash = Argon2::from(params).hash_password(self.normal.as_bytes());
        hash.map(|hash| hash.to_string())
            .map_err(|error| internal(anyhow::anyhow!("{error}")))
    }

    /// With no hash it does the same work, and is wrong.
    pub fn check(&self, hash: &str) -> Check {
        let nobodys = format!("{CURRENT}{}${}", "A".repeat(22), "A".repeat(43));
        let Some(parsed) = Hash::parse(if hash.is_empty() { &nobodys } else { hash }) else {
            return Check::Wrong;
        };
        let is_right_in_nfkc = parsed.verifies(&self.normal);
        if is_right_in_nfkc && is_current(hash) {
            Check::Right
        } else if is_right_in_nfkc || (self.raw != self.normal && parsed.verifies(&self.raw)) {
            self.hash().map_or(Check::Right, Check::Outdated)
        } else {
            Check::Wrong
        }
    }
}

/// Whether a hash is of the kind that we make.
pub fn is_current(hash: &str) -> bool {
    hash.starts_with(CURRENT)
}
