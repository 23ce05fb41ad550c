//! Password hashes, and the few threads that compute them.

use crate::domain::{Result, internal};
use argon2::{Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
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
    /// As it was typed, which is what other systems hashed.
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
        Ok(Self { raw: Zeroizing::new(text.into()), normal: Zeroizing::new(text.nfkc().collect()) })
    }

    pub fn hash(&self) -> Result<String> {
        let params = Params::new(19 * 1024, 2, 1, None).map_err(|error| internal(anyhow::anyhow!("{error}")))?;
        let hash = Argon2::from(params).hash_password(self.normal.as_bytes());
        hash.map(|hash| hash.to_string()).map_err(|error| internal(anyhow::anyhow!("{error}")))
    }

    /// With no hash it does the same work, and is wrong.
    pub fn check(&self, hash: &str) -> Check {
        let upgrade = || self.hash().map_or(Check::Right, Check::Outdated);
        if hash.starts_with("$2") {
            return if bcrypt::verify(self.raw.as_bytes(), hash).unwrap_or(false) { upgrade() } else { Check::Wrong };
        }
        let nobodys = format!("{CURRENT}{}${}", "A".repeat(22), "A".repeat(43));
        let matches = |text: &str| {
            Argon2::default()
                .verify_password(text.as_bytes(), if hash.is_empty() { nobodys.as_str() } else { hash })
                .is_ok()
        };
        match matches(&self.normal) {
            true if hash.starts_with(CURRENT) => Check::Right,
            true => upgrade(),
            false if self.raw != self.normal && matches(&self.raw) => upgrade(),
            false => Check::Wrong,
        }
    }
}

/// Checks that a hash from elsewhere can be verified, in bounded time and memory.
pub fn check_imported(hash: &str) -> Result<()> {
    let is_good = match hash.get(..4) {
        Some("$2a$" | "$2b$" | "$2y$") => {
            let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"./".contains(&byte);
            hash.parse::<bcrypt::HashParts>().is_ok_and(|parts| (4..=16).contains(&parts.get_cost()))
                && hash.bytes().skip(7).all(is_digit)
        }
        _ => {
            let parsed =
                PasswordHash::new(hash).ok().filter(|parsed| hash.starts_with("$argon2id$") && parsed.hash.is_some());
            let params = parsed.and_then(|parsed| Params::try_from(&parsed).ok());
            hash.is_empty() || params.is_some_and(|params| params.m_cost() <= 128 * 1024 && params.t_cost() <= 10)
        }
    };
    let problem =
        "password_hash is not whole bcrypt with a cost up to 16, or Argon2id with up to 128 MiB and 10 passes";
    if is_good { Ok(()) } else { Err(Reason::InvalidArgument.because(problem)) }
}
