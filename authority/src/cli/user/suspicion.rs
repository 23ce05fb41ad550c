//! Whether leaving a column unread could let someone in, or lock someone out.

use super::columns::{Cell, plain};
use super::{cell, date, status};

/// Found anywhere in a name.
const BAR_STEMS: &str = "banned blocked blacklist blocklist denylist suspen disabl deactivat inactive delet locked \
    lockout frozen terminat archived revoked quarantin restricted fraud expir";
const FACTOR_STEMS: &str = "totp hotp mfa 2fa twofactor twostep secondfactor multifactor webauthn passkey u2f fido \
    yubi authenticator backupcode recoverycode recoveryauthn";
const PASSWORD_STEMS: &str = "password passwd passphrase";
/// Found as words of a name.
const BAR_WORDS: &str = "ban bans block lock denied barred closed removed trashed discarded spam spammer until";
const FACTOR_WORDS: &str = "otp factor factors tfa";
const PASSWORD_WORDS: &str = "pass pwd pw hash salt pepper digest secret crypt credential credentials pin";
const PERMIT_WORDS: &str = "active enabled approved allowed activated valid can status state";
/// With these alone beside one of the last, a name is about the account itself.
const ACCOUNT_WORDS: &str = "is has account user member membership login logon log signin sign in access at on by admin \
    app raw meta data metadata attributes custom profile workflow aasm flag flg yn ind";
/// With one of these, a name is about something else than a bar or a password.
const OTHER_WORDS: &str =
    "token reset hasher reason count attempts session subscription trial provider question emails";

fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut is_after_lower) = (String::new(), false);
    for c in name.chars() {
        if !c.is_alphanumeric() || (c.is_uppercase() && is_after_lower) {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase().filter(|c| c.is_alphanumeric()));
        is_after_lower = c.is_lowercase();
    }
    spaced.split_whitespace().map(String::from).collect()
}

/// What an unread column's name suggests. Most suggest nothing.
#[derive(Clone, Copy, PartialEq)]
pub enum Look {
    Plain,
    /// Like `is_frozen`.
    Bar,
    /// Like `approved`.
    Permit,
    /// `state`, which may be the account's or part of an address.
    State,
    Password,
    Factor,
}

impl Look {
    pub fn of(name: &str) -> Self {
        let (whole, words) = (plain(name), words(name));
        let is_among = |list: &str, word: &String| list.split(' ').any(|known| known == word);
        let has_word = |list| words.iter().any(|word| is_among(list, word));
        let has_stem = |list: &str| list.split(' ').any(|stem| whole.contains(stem));
        let is_bar = has_stem(BAR_STEMS) || has_word(BAR_WORDS);
        let is_about_account = words.iter().all(|word| is_among(ACCOUNT_WORDS, word) || is_among(PERMIT_WORDS, word));
        if has_stem(FACTOR_STEMS) || has_word(FACTOR_WORDS) {
            Self::Factor
        } else if whole == "state" {
            Self::State
        } else if has_word("reset change") && has_word("force forced require required requires must need needs") {
            Self::Bar
        } else if has_word(OTHER_WORDS) || ["lockoutenabled", "lockversion"].contains(&&*whole) {
            Self::Plain
        } else if is_bar && has_word("non not") {
            Self::Permit
        } else if has_stem(PASSWORD_STEMS) || has_word(PASSWORD_WORDS) {
            Self::Password
        } else if has_word(PERMIT_WORDS) && is_about_account {
            Self::Permit
        } else if is_bar {
            Self::Bar
        } else {
            Self::Plain
        }
    }

    /// What is feared of a cell in such a column, to follow "looks as if it".
    pub fn fear(self, cell: &Cell) -> Option<&'static str> {
        let text = cell.text().unwrap_or_default();
        let (text, flag) = (text.trim(), cell::boolean(&text));
        let is_set = !text.is_empty() && flag != Some(false) && !date::is_zero(text);
        let is_yes = || flag == Some(true) || date::read(text).is_some() || status::is_good(text);
        match self {
            Self::Factor if is_set => Some("holds a second factor"),
            Self::Password if is_set && !is_yes() => Some("holds a password"),
            Self::Bar if is_set => Some("bars a user"),
            Self::Permit if !is_yes() => Some("bars a user"),
            Self::State if words(text).iter().any(|word| status::is_barred(word)) => Some("bars a user"),
            _ if status::is_plainly_barred(text) => Some("bars a user"),
            _ if text.len() >= 34 && crate::accounts::check_hash(text).is_ok() => Some("holds a password"),
            _ => None,
        }
    }
}
