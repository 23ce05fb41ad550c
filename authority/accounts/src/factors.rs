//! Second factors, as a user's row keeps them. Whatever works once is spent by the write of that row.

mod codes;
mod manage;
mod passkeys;
mod permit;
mod settings;
mod tickets;
mod totp;

pub use manage::{Added, Enrolment};
pub use passkeys::{Ceremony, Signed};
pub use permit::{Holder, Permit};
pub use settings::{Ask, SecondFactor};
pub use tickets::HalfSignedIn;
pub use totp::Seed;

pub(crate) use passkeys::relying_party;

use countersign_core::model::Digest;
use countersign_shared::{clock::Time, ids::Tag};
use serde::{Deserialize, Serialize};

pub(crate) const MOST_FACTORS: usize = 32;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Factors {
    pub all: Vec<Factor>,
    recovery_codes: Vec<Digest>,
    /// An app that has been shown its secret, and has not yet given a code.
    pending: Option<manage::Pending>,
    /// Logins that wait for a factor, the newest last.
    tickets: Vec<tickets::Ticket>,
    /// Each wrong code moves it later, as a rate limit's debt. Here no restart or replica forgets it.
    guesses_paid_at: Time,
    /// Its user or an admin has changed them here, so an import no longer may.
    has_changed: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Factor {
    pub id: Tag,
    pub name: String,
    pub created_at: Time,
    pub used_at: Option<Time>,
    kind: Kind,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Totp(totp::Stored),
    Passkey(passkeys::Stored),
}

impl Factor {
    pub fn is_passkey(&self) -> bool {
        matches!(self.kind, Kind::Passkey(_))
    }

    /// As the API names it.
    pub fn kind(&self) -> &'static str {
        if self.is_passkey() { "passkey" } else { "totp" }
    }
}

impl Factors {
    pub fn exist(&self) -> bool {
        !self.all.is_empty()
    }

    pub fn has_app(&self) -> bool {
        self.all.iter().any(|factor| !factor.is_passkey())
    }

    pub fn recovery_codes_left(&self) -> usize {
        self.recovery_codes.len()
    }

    pub(crate) fn is_untouched(&self) -> bool {
        !self.exist()
            && !self.has_changed
            && self.pending.is_none()
            && self.tickets.is_empty()
            && self.guesses_paid_at == Time::default()
    }

    /// Drops what was begun with an earlier password, or before the factors changed.
    pub(crate) fn drop_unfinished(&mut self) {
        self.pending = None;
        self.tickets.clear();
    }
}
