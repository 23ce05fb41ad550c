//! Whether leaving a column unread could let someone in, or lock someone out.

use super::columns::{Cell, plain};
use super::{cell, date, status};

/// Found anywhere in a name.
const BAR_STEMS: &str = "banned blocked blacklist blocklist denylist suspen disabl deactivat inactive delet locked \
    lockout frozen terminat archived revoked quarantin restricted fraud expir prohibit nologin denylogin";
const FACTOR_STEMS: &str = "totp hotp mfa 2fa twofactor twostep secondfactor multifactor webauthn passkey u2f fido \
    yubi authenticator backupcode recoverycode recoveryauthn";
const PASSWORD_STEMS: &str = "password passwd passphrase";
/// Found as words of a name.
const BAR_WORDS: &str =
    "ban bans block lock denied barred closed removed trashed discarded spam spammer until";
const FACTOR_WORDS: &str = "otp factor factors tfa";
const PASSWORD_WORDS: &str =
    "pass pwd pw hash salt pepper digest secret crypt credential credentials pin";
const PERMIT_WORDS: &str = "active enabled approved allowed activated valid can status state";
/// With these alone beside one of the last, a name is about the account itself.
const ACCOUNT_WORDS: &str = "is has account user member membership login logon log signin sign in access at on by admin \
    app raw meta data metadata attributes custom profile workflow aasm flag flg yn ind";
/// With one of these, a name is about something else than a bar or a password.
const OTHER_WORDS: &str =
    "token reset hasher reason count attempts session subscription trial provider question emails";

fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut is_after_lower = false;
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
    /// `state` or `role`, of which only some values bar a user.
    State,
    /// Like `ban_reason`, which may be all that shows a ban.
    BarReason,
    /// Like `password_expired`.
    VoidPassword,
    Password,
    Factor,
}

impl Look {
    pub fn of(name: &str) -> Self {
        let whole = plain(name);
        let words = words(name);
        let is_among = |list: &str, word: &String| list.split(' ').any(|known| known == word);
        let has_word = |list| words.iter().any(|word| is_among(list, word));
        let has_stem = |list: &str| list.split(' ').any(|stem| whole.contains(stem));
        let is_bar = has_stem(BAR_STEMS) || has_word(BAR_WORDS);
        let is_about_account = words
            .iter()
            .all(|word| is_among(ACCOUNT_WORDS, word) || is_among(PERMIT_WORDS, word));
        if has_stem(FACTOR_STEMS) || has_word(FACTOR_WORDS) {
            Self::Factor
        } else if ["state", "role", "roles"].contains(&&*whole) {
            Self::State
        } else if has_word("reset change")
            && has_word("force forced require required requires must need needs")
        {
            Self::VoidPassword
        } else if is_bar && has_word("reason") {
            Self::BarReason
        } else if has_word(OTHER_WORDS) || ["lockoutenabled", "lockversion"].contains(&&*whole) {
            Self::Plain
        } else if is_bar && has_word("non not") {
            Self::Permit
        } else if has_stem(PASSWORD_STEMS) && (is_bar || has_word("temporary temp")) {
            Self::VoidPassword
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

    /// What is feared of a cell in such a column. `has_ban_column` says that another, which is
    /// read, tells of bans.
    pub fn fear(self, cell: &Cell, has_ban_column: bool) -> Option<Fear> {
        let text = cell.text().unwrap_or_default();
        let text = text.trim();
        let flag = cell::boolean(text);
        let is_set = !text.is_empty() && flag != Some(false) && !date::is_zero(text);
        let is_yes = || flag == Some(true) || date::read(text).is_some() || status::is_good(text);
        let is_bad_state = || {
            words(text)
                .iter()
                .any(|word| status::is_barred(word) || word == "pending")
        };
        match self {
            Self::Factor if is_set => Some(Fear::Factor),
            Self::Password if is_set && !is_yes() => Some(Fear::Password),
            Self::VoidPassword if is_set => Some(Fear::VoidPassword),
            Self::Bar if is_set => Some(Fear::Bar),
            Self::BarReason if is_set && !has_ban_column => Some(Fear::Bar),
            Self::Permit if !is_yes() => Some(Fear::NoPermit),
            Self::State if is_bad_state() => Some(Fear::State),
            Self::State if plain(&cell.name) == "state" && flag == Some(false) => {
                Some(Fear::NoPermit)
            }
            _ if status::is_plainly_barred(text) => Some(Fear::State),
            _ if text.len() >= 34 && countersign_accounts::check_hash(text).is_ok() => {
                Some(Fear::Password)
            }
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Fear {
    Bar,
    NoPermit,
    State,
    VoidPassword,
    Password,
    Factor,
}

impl Fear {
    /// To follow "looks as if it", and then the field that it would be mapped to.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Bar => ("bars a user", "disabled_if_set"),
            Self::NoPermit => ("bars a user", "active"),
            Self::State => ("bars a user", "status"),
            Self::VoidPassword => ("bars a password", "must_reset"),
            Self::Password => ("holds a password", "password_hash"),
            Self::Factor => ("holds a second factor", "totp_secret"),
        }
    }
}
