//! `[accounts.second_factor]`.

use crate::User;
use countersign_core::config::require;
use serde::Deserialize;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SecondFactor {
    /// Roles, or `*` for everyone.
    pub required_of: Vec<String>,
    pub ask: Ask,
}

/// When a browser is asked for the factor of a user who has one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ask {
    #[default]
    Always,
    WhenUnfamiliar,
}

impl SecondFactor {
    /// A role counts in whichever organization it is held.
    pub fn is_required_of(&self, user: &User) -> bool {
        let covers = |name: &String| name == "*" || user.roles.values().any(|role| role == name);
        self.required_of.iter().any(covers)
    }

    pub(crate) fn check(&self, roles: &[String]) -> Result<(), (&'static str, String)> {
        let is_known = |name: &String| name == "*" || roles.contains(name);
        require(
            self.required_of.iter().all(is_known),
            "second_factor.required_of",
            "must name some of `accounts.roles`, or \"*\" for everyone",
        )?;
        require(
            self.ask == Ask::Always || !self.required_of.iter().any(|name| name == "*"),
            "second_factor.ask",
            "has no effect while a factor is required of everyone",
        )
    }
}
