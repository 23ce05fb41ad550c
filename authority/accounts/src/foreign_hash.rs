//! Password hashes of any origin: what each costs, and whether a password fits it.

mod parse;
mod phpass;
#[cfg(test)]
mod tests;

use argon2::{Argon2, PasswordHash, PasswordVerifier};
use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};
use aws_lc_rs::{constant_time, digest, hmac, pbkdf2};
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_core::Result;
use countersign_shared::reason::Reason;
use std::num::NonZeroU32;
use zeroize::Zeroizing;

const HASH_BYTES: usize = 1024;
/// A shorter result would be matched by wrong passwords too.
const LEAST_OUTPUT: usize = 16;
const MOST_OUTPUT: usize = 128;
const MOST_KIB: u64 = 128 * 1024;
/// Rounds, times the blocks of output.
const MOST_PBKDF2_ROUNDS: u64 = 10_000_000;

pub enum Hash {
    Bcrypt(Prehash, String),
    Argon2(Box<PasswordHash>),
    Pbkdf2 {
        digest: Sha,
        rounds: NonZeroU32,
        salt: Vec<u8>,
        output: Vec<u8>,
    },
    Scrypt {
        cost: Scrypt,
        salt: Vec<u8>,
        output: Vec<u8>,
    },
    /// scrypt makes a key, under which the project's signer key is encrypted.
    Firebase {
        cost: Scrypt,
        salt: Vec<u8>,
        signer_key: Vec<u8>,
        output: Vec<u8>,
    },
    Phpass(phpass::Hash),
}

/// What is done to a password before bcrypt, which reads only 72 bytes.
pub enum Prehash {
    None,
    /// Django's.
    Sha256InHex,
    /// Passlib's first and second.
    Sha256InBase64,
    HmacOfSalt(String),
    WordPress,
}

#[derive(Clone, Copy)]
pub enum Sha {
    One,
    Two256,
    Two384,
    Two512,
}

#[derive(Clone, Copy)]
pub struct Scrypt {
    log_n: u8,
    r: u32,
    p: u32,
}

/// Checks that a hash from elsewhere can be verified, in bounded time and memory. An empty one
/// means no password.
pub fn check(hash: &str) -> Result<()> {
    let problem = match Hash::parse(hash) {
        _ if hash.is_empty() => return Ok(()),
        None => {
            "is not a whole bcrypt, Argon2, PBKDF2, scrypt or phpass hash in a form that is known"
        }
        Some(parsed) => match parsed.excess() {
            Some(excess) => excess,
            None => return Ok(()),
        },
    };
    Err(Reason::InvalidArgument.because(format!("password_hash {problem}")))
}

impl Hash {
    pub fn parse(text: &str) -> Option<Self> {
        if text.len() > HASH_BYTES || !text.is_ascii() || text.contains('\0') {
            return None;
        }
        let hash = parse::any(text)?;
        let length = match &hash {
            Self::Pbkdf2 { output, .. }
            | Self::Scrypt { output, .. }
            | Self::Firebase { output, .. } => output.len(),
            Self::Argon2(hash) => hash.hash?.len(),
            Self::Bcrypt(..) | Self::Phpass(_) => LEAST_OUTPUT,
        };
        (LEAST_OUTPUT..=MOST_OUTPUT)
            .contains(&length)
            .then_some(hash)
    }

    /// The bound on cost that it is beyond.
    fn excess(&self) -> Option<&'static str> {
        let (is_within, bound) = match self {
            Self::Bcrypt(_, hash) => (
                hash.parse::<bcrypt::HashParts>()
                    .is_ok_and(|parts| (4..=16).contains(&parts.get_cost())),
                "is bcrypt with a cost outside 4 to 16",
            ),
            Self::Argon2(hash) => (
                argon2::Params::try_from(&**hash)
                    .is_ok_and(|cost| u64::from(cost.m_cost()) <= MOST_KIB && cost.t_cost() <= 10),
                "is Argon2 with over 128 MiB or 10 passes",
            ),
            Self::Pbkdf2 {
                digest,
                rounds,
                output,
                ..
            } => (
                u64::from(rounds.get()) * output.len().div_ceil(digest.bytes()) as u64
                    <= MOST_PBKDF2_ROUNDS,
                "is PBKDF2 with over 10 million rounds, counting each block of its output",
            ),
            Self::Scrypt { cost, .. } | Self::Firebase { cost, .. } => (
                cost.is_bounded(),
                "is scrypt with over 128 MiB, or over 1 GiB in all its passes",
            ),
            Self::Phpass(hash) => (hash.log_rounds <= 20, "is phpass with over 2^20 rounds"),
        };
        (!is_within).then_some(bound)
    }

    pub fn verifies(&self, password: &str) -> bool {
        let is_output = |made: Option<Vec<u8>>, output: &[u8]| {
            made.is_some_and(|made| constant_time::verify_slices_are_equal(&made, output).is_ok())
        };
        match self {
            Self::Bcrypt(prehash, hash) => {
                bcrypt::verify(prehash.apply(password).as_bytes(), hash).unwrap_or(false)
            }
            Self::Argon2(hash) => Argon2::default()
                .verify_password(password.as_bytes(), &**hash)
                .is_ok(),
            Self::Pbkdf2 {
                digest,
                rounds,
                salt,
                output,
            } => {
                pbkdf2::verify(digest.pbkdf2(), *rounds, salt, password.as_bytes(), output).is_ok()
            }
            Self::Scrypt { cost, salt, output } => {
                is_output(cost.derive(password, salt, output.len()), output)
            }
            Self::Firebase {
                cost,
                salt,
                signer_key,
                output,
            } => is_output(
                cost.derive(password, salt, 32)
                    .and_then(|key| encrypt(&key, signer_key)),
                output,
            ),
            Self::Phpass(hash) => is_output(Some(hash.compute(password)), hash.output.as_bytes()),
        }
    }
}

/// AES-256 in counter mode, from zero.
fn encrypt(key: &[u8], plaintext: &[u8]) -> Option<Vec<u8>> {
    let key = EncryptingKey::ctr(UnboundCipherKey::new(&AES_256, key).ok()?).ok()?;
    let mut bytes = plaintext.to_vec();
    key.less_safe_encrypt(&mut bytes, EncryptionContext::Iv128([0; 16].into()))
        .ok()
        .map(|_| bytes)
}

impl Prehash {
    fn apply(&self, password: &str) -> Zeroizing<String> {
        let sha256 = || digest::digest(&digest::SHA256, password.as_bytes());
        let mac = |algorithm, key: &str, text: &str| {
            STANDARD.encode(hmac::sign(
                &hmac::Key::new(algorithm, key.as_bytes()),
                text.as_bytes(),
            ))
        };
        Zeroizing::new(match self {
            Self::None => password.into(),
            Self::Sha256InHex => hex::encode(sha256()),
            Self::Sha256InBase64 => STANDARD.encode(sha256()),
            Self::HmacOfSalt(salt) => mac(hmac::HMAC_SHA256, salt, password),
            Self::WordPress => mac(hmac::HMAC_SHA384, "wp-sha384", password.trim_ascii()),
        })
    }
}

impl Sha {
    fn bytes(self) -> usize {
        [20, 32, 48, 64][self as usize]
    }

    fn pbkdf2(self) -> pbkdf2::Algorithm {
        match self {
            Self::One => pbkdf2::PBKDF2_HMAC_SHA1,
            Self::Two256 => pbkdf2::PBKDF2_HMAC_SHA256,
            Self::Two384 => pbkdf2::PBKDF2_HMAC_SHA384,
            Self::Two512 => pbkdf2::PBKDF2_HMAC_SHA512,
        }
    }
}

impl Scrypt {
    fn is_bounded(self) -> bool {
        let Self { log_n, r, p } = self;
        let is_sane = (1..=24).contains(&log_n) && (1..=64).contains(&r) && (1..=64).contains(&p);
        let kib = || (u64::from(r) << log_n) / 8;
        is_sane && kib() <= MOST_KIB && kib() * u64::from(p) <= 8 * MOST_KIB
    }

    fn derive(self, password: &str, salt: &[u8], length: usize) -> Option<Vec<u8>> {
        let cost = scrypt::Params::new(self.log_n, self.r, self.p).ok()?;
        let mut output = vec![0; length];
        scrypt::scrypt(password.as_bytes(), salt, &cost, &mut output)
            .ok()
            .map(|()| output)
    }
}
