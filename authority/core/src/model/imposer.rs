//! The authority behind a ban or a revocation. Lifting it takes no less.

use super::{ANY, Client, Role};
use countersign_shared::reason::{Reason, Refusal};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// Beyond this many, a list of audiences is kept as all of them.
const MOST_AUDIENCES: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Imposer {
    is_admin: bool,
    /// Counts only for an admin, so that a realm's admin outranks any issuer that it could have
    /// made.
    has_all_realms: bool,
    audiences: BTreeSet<String>,
}

/// For what was imposed by nobody on record.
impl Default for Imposer {
    fn default() -> Self {
        Self {
            is_admin: true,
            has_all_realms: false,
            audiences: [ANY.into()].into(),
        }
    }
}

impl Imposer {
    pub fn of(client: &Client) -> Self {
        let is_admin = client.has_role(Role::Admin);
        Self {
            is_admin,
            has_all_realms: is_admin && client.realm == ANY,
            audiences: client.audiences.clone(),
        }
    }

    /// What it takes to lift something that both have imposed.
    pub fn and(mut self, other: Self) -> Self {
        self.audiences.extend(other.audiences.iter().cloned());
        let has_grown = self.audiences.len() > other.audiences.len().max(MOST_AUDIENCES);
        if has_grown || self.audiences.contains(ANY) {
            self.audiences = [ANY.into()].into();
        }
        self.is_admin |= other.is_admin;
        self.has_all_realms |= other.has_all_realms;
        self
    }

    /// `what` begins the refusal's sentence, as in "the subject was disabled".
    pub fn require_of(&self, caller: &Client, what: &str) -> Result<(), Refusal> {
        let by = if self.has_all_realms && !(caller.has_role(Role::Admin) && caller.realm == ANY) {
            "an admin of all realms"
        } else if self.is_admin && !caller.has_role(Role::Admin) {
            "an admin"
        } else if !self
            .audiences
            .iter()
            .all(|audience| caller.has_audience(audience))
        {
            "a client with audiences that the caller lacks"
        } else {
            return Ok(());
        };
        Err(Reason::Forbidden.because(format!(
            "{what} by {by}, and lifting that takes the same authority"
        )))
    }
}
