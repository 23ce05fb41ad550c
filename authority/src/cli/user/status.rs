//! The words in which exports give the state of an account.

use super::columns::plain;

const GOOD: &str = "active enabled confirmed verified approved registered ok normal unconfirmed unverified provisioned \
    pendinguseraction externalprovider";
/// These mean the same in a column of any name.
const PLAINLY_BARRED: &str =
    "banned blocked suspended deactivated deleted locked lockedout deprovisioned terminated";
const BARRED: &str =
    "disabled inactive archived compromised staged closed removed frozen spam rejected expired";
const MUST_RESET: &str = "resetrequired forcechangepassword passwordexpired passwordreset recovery";

pub enum Status {
    Good,
    Barred,
    /// Its password is a temporary one, or is not to be trusted.
    MustReset,
}

fn is_among(list: &str, text: &str) -> bool {
    let word = if text.len() <= 32 {
        plain(text)
    } else {
        return false;
    };
    list.split(' ').any(|known| known == word)
}

pub fn is_good(text: &str) -> bool {
    is_among(GOOD, text)
}

pub fn is_plainly_barred(text: &str) -> bool {
    is_among(PLAINLY_BARRED, text)
}

pub fn is_barred(text: &str) -> bool {
    is_plainly_barred(text) || is_among(BARRED, text)
}

/// `None` for a word that could mean either, or a number.
pub fn read(text: &str) -> Option<Status> {
    if text.is_empty() || is_good(text) {
        Some(Status::Good)
    } else if is_barred(text) {
        Some(Status::Barred)
    } else {
        is_among(MUST_RESET, text).then_some(Status::MustReset)
    }
}
