//! What a new password must be.

use super::deny_list::DenyList;
use crate::settings::Passwords;
use countersign_core::Result;
use countersign_shared::reason::Reason;
use zxcvbn::matching::patterns::MatchPattern;

/// No common password is longer, and the matcher is slow on long ones.
const LONGEST_COMMON: usize = 32;

pub struct Policy {
    rules: Passwords,
    denied: DenyList,
}

impl Policy {
    pub fn new(rules: &Passwords) -> anyhow::Result<Self> {
        let denied = rules
            .deny_list_file
            .as_deref()
            .map(DenyList::read)
            .transpose()?
            .unwrap_or_default();
        Ok(Self {
            rules: rules.clone(),
            denied,
        })
    }

    /// `password` is in NFKC.
    pub fn check(&self, password: &str, email: &str) -> Result<()> {
        let rules = &self.rules;
        let length = password.chars().count();
        let lower = password.to_lowercase();
        if length < rules.min_length {
            return Err(Reason::WeakPassword.because(format!(
                "the password must have at least {} characters",
                rules.min_length
            )));
        }
        let lacks = |required: bool, kind: fn(char) -> bool| required && !password.contains(kind);
        let problem = if lacks(rules.require_upper, char::is_uppercase) {
            "must have an upper-case letter"
        } else if lacks(rules.require_lower, char::is_lowercase) {
            "must have a lower-case letter"
        } else if lacks(rules.require_digit, char::is_numeric) {
            "must have a digit"
        } else if lacks(rules.require_symbol, |c| !c.is_alphanumeric()) {
            "must have a symbol"
        } else if lower == email {
            "must not be the email address"
        } else if self.denied.has(password) || (length <= LONGEST_COMMON && is_common(&lower)) {
            "is too common; choose another"
        } else {
            return Ok(());
        };
        Err(Reason::WeakPassword.because(format!("the password {problem}")))
    }
}

/// Whether the whole of it is one listed word or password, or is among the first guesses, as
/// `aaaaaaaa` is.
fn is_common(password: &str) -> bool {
    let estimate = zxcvbn::zxcvbn(password, &[]);
    estimate.guesses() < 1000
        || matches!(estimate.sequence(), [only] if matches!(only.pattern, MatchPattern::Dictionary(_)))
}
