//! The iterated MD5 of phpass, which WordPress used before 6.8.

use md5::{Digest, Md5};

const DIGITS: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

pub struct Hash {
    pub log_rounds: usize,
    salt: String,
    pub output: String,
}

impl Hash {
    /// From what follows `$P$`.
    pub fn parse(text: &str) -> Option<Self> {
        let bytes = Some(text.as_bytes())
            .filter(|bytes| bytes.len() == 31 && bytes.iter().all(|byte| DIGITS.contains(byte)))?;
        let log_rounds = DIGITS
            .iter()
            .position(|digit| *digit == bytes[0])
            .filter(|log| (7..=30).contains(log))?;
        Some(Self {
            log_rounds,
            salt: text[1..9].into(),
            output: text[9..].into(),
        })
    }

    /// The output that this password would have.
    pub fn compute(&self, password: &str) -> Vec<u8> {
        let after = |start: &[u8]| {
            Md5::new()
                .chain_update(start)
                .chain_update(password)
                .finalize()
        };
        let sum =
            (0..1_u32 << self.log_rounds).fold(after(self.salt.as_bytes()), |sum, _| after(&sum));
        // Six bits at a time, the lowest first.
        let number = u128::from_le_bytes(sum.into());
        (0..22)
            .map(|at| DIGITS[(number >> (6 * at)) as usize & 63])
            .collect()
    }
}
