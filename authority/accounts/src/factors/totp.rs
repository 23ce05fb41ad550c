//! Authenticator apps (RFC 6238).

use countersign_core::secrets::{data_key::DataKey, master::Wrapped};
use countersign_core::{Result, internal};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{clock::Time, ids};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use totp_rs::{Algorithm, Builder, Secret};

/// Other systems' secrets are as short as 80 bits.
const SECRET_BYTES: std::ops::RangeInclusive<usize> = 10..=128;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Hash {
    Sha1,
    Sha256,
    Sha512,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Terms {
    hash: Hash,
    digits: u8,
    period: u64,
}

/// The only ones that every app obeys.
const USUAL: Terms = Terms {
    hash: Hash::Sha1,
    digits: 6,
    period: 30,
};

/// All that an app knows.
#[derive(Clone, PartialEq)]
pub struct Seed {
    secret: Secret,
    terms: Terms,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Stored {
    secret: Wrapped,
    terms: Terms,
    /// No code of this period or an earlier one works again.
    last_step: u64,
}

fn label(user: &str) -> String {
    format!("totp/{user}")
}

fn unreadable(problem: &str) -> Refusal {
    Reason::InvalidArgument.because(format!("totp_secret {problem}"))
}

impl Hash {
    fn algorithm(self) -> Algorithm {
        match self {
            Self::Sha1 => Algorithm::SHA1,
            Self::Sha256 => Algorithm::SHA256,
            Self::Sha512 => Algorithm::SHA512,
        }
    }
}

impl Seed {
    pub(super) fn generate() -> Self {
        Self {
            secret: Secret::new_stack(ids::random()),
            terms: USUAL,
        }
    }

    /// Base32, or an `otpauth://totp/` URI.
    pub fn parse(text: &str) -> Result<Self> {
        let Some(rest) = text.trim().strip_prefix("otpauth://") else {
            return Self::from_base32(text, USUAL);
        };
        let query = rest
            .strip_prefix("totp/")
            .and_then(|rest| rest.split_once('?'));
        let (_, query) = query.ok_or_else(|| unreadable("must be time-based: otpauth://totp/…"))?;
        let given = |wanted: &str| {
            let mut pairs = form_urlencoded::parse(query.as_bytes());
            pairs.find_map(|(name, value)| (name == wanted).then(|| value.to_ascii_uppercase()))
        };
        let hash = match given("algorithm").as_deref() {
            None | Some("SHA1") => Hash::Sha1,
            Some("SHA256") => Hash::Sha256,
            Some("SHA512") => Hash::Sha512,
            Some(_) => return Err(unreadable("must use SHA1, SHA256 or SHA512")),
        };
        let digits = given("digits").map_or(USUAL.digits, |text| text.parse().unwrap_or(0));
        let period = given("period").map_or(USUAL.period, |text| text.parse().unwrap_or(0));
        if !(6..=8).contains(&digits) || !(10..=300).contains(&period) {
            return Err(unreadable(
                "must have 6 to 8 digits, and a period of 10 to 300 s",
            ));
        }
        let terms = Terms {
            hash,
            digits,
            period,
        };
        Self::from_base32(&given("secret").unwrap_or_default(), terms)
    }

    fn from_base32(text: &str, terms: Terms) -> Result<Self> {
        if text
            .split_whitespace()
            .filter(|word| word.len() >= 16)
            .count()
            > 1
        {
            return Err(unreadable(
                "must be one secret; write several as otpauth:// URIs",
            ));
        }
        let bare = text.replace(|c: char| c.is_whitespace() || c == '-' || c == '=', "");
        let secret = Secret::try_from_base32(bare.to_ascii_uppercase()).ok();
        let secret = secret.filter(|secret| SECRET_BYTES.contains(&secret.as_bytes().len()));
        let problem = "must be 10 to 128 bytes in base32, and not encrypted";
        let secret = secret.ok_or_else(|| unreadable(problem))?;
        Ok(Self { secret, terms })
    }

    /// In base32.
    pub fn encode(secret: &[u8]) -> String {
        Secret::new(secret.into()).to_base32()
    }

    pub fn base32(&self) -> String {
        self.secret.to_base32()
    }

    /// What a QR code holds.
    pub fn uri(&self, issuer: &str, account: &str) -> String {
        // Apps split the label at a colon, even an encoded one.
        let encode =
            |text: &str| utf8_percent_encode(&text.replace(':', " "), NON_ALPHANUMERIC).to_string();
        let (issuer, account) = (encode(issuer), encode(account));
        let secret = self.base32();
        let mut uri = format!("otpauth://totp/{issuer}:{account}?secret={secret}&issuer={issuer}");
        if self.terms != USUAL {
            let Terms {
                hash,
                digits,
                period,
            } = self.terms;
            let hash = hash.algorithm();
            uri.push_str(&format!(
                "&algorithm={hash}&digits={digits}&period={period}"
            ));
        }
        uri
    }

    pub(super) fn store(&self, key: &DataKey, user: &str) -> Result<Stored> {
        let secret = key.cipher.wrap(&label(user), self.secret.as_bytes());
        Ok(Stored {
            secret: secret.map_err(internal)?,
            terms: self.terms,
            last_step: 0,
        })
    }

    /// The period that a code is of, if that is now or next to it.
    fn step_of(self, code: &str, now: Time) -> Option<u64> {
        let totp = Builder::new()
            .with_algorithm(self.terms.hash.algorithm())
            .with_digits(self.terms.digits)
            .with_step_duration(self.terms.period)
            .with_skew(1)
            .with_secret(self.secret);
        totp.build_noncompliant()
            .check(code, now.seconds().try_into().ok()?)
    }
}

impl Stored {
    pub fn open(&self, key: &DataKey, user: &str) -> Result<Seed> {
        let secret = key
            .cipher
            .unwrap(&label(user), &self.secret)
            .map_err(internal)?;
        Ok(Seed {
            secret: Secret::new(secret.as_slice().into()),
            terms: self.terms,
        })
    }

    /// Whether the code is right and unused. It is then used.
    pub fn spend(&mut self, code: &str, key: &DataKey, user: &str, now: Time) -> Result<bool> {
        let step = self.open(key, user)?.step_of(code, now);
        let step = step.filter(|step| *step > self.last_step);
        self.last_step = step.unwrap_or(self.last_step);
        Ok(step.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_uri_reads_back_whatever_its_label(
            secret in prop::collection::vec(any::<u8>(), SECRET_BYTES),
            hash in prop::sample::select(vec![Hash::Sha1, Hash::Sha256, Hash::Sha512]),
            digits in 6..=8_u8,
            period in 10..=300_u64,
            label in "(\\PC|[?&#:=]|secret=A){0,12}",
        ) {
            let seed = Seed { secret: Secret::new(secret.into()), terms: Terms { hash, digits, period } };
            prop_assert!(Seed::parse(&seed.uri(&label, &label)).unwrap() == seed);
        }

        #[test]
        fn what_is_read_can_check_any_code(
            text in "(otpauth://totp/a\\?secret=)?[a-z2-7 =]{14,24}(&(digits|period)=[0-9]{1,3})?",
            code in "[0-9+é-]{0,9}",
        ) {
            if let Ok(seed) = Seed::parse(&text) {
                let digits = usize::from(seed.terms.digits);
                let step = seed.step_of(&code, Time::from_seconds(1_800_000_000));
                prop_assert!(step.is_none() || code.len() == digits);
            }
        }
    }
}
