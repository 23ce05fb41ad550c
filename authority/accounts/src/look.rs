//! `[accounts.pages]`: whose product the pages seem to be.

use countersign_core::config::require;
use serde::Deserialize;
use std::path::PathBuf;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Look {
    pub name: String,
    pub logo_file: Option<PathBuf>,
    #[serde(alias = "colour")]
    color: String,
}

impl Default for Look {
    fn default() -> Self {
        Self {
            name: "Countersign".into(),
            logo_file: None,
            color: "#2f5bd7".into(),
        }
    }
}

impl Look {
    /// Red, green and blue. Settings that have been checked have them.
    pub fn color(&self) -> Option<[u8; 3]> {
        let digits = self.color.strip_prefix('#')?;
        let digits: String = match digits.len() {
            3 => digits.chars().flat_map(|digit| [digit; 2]).collect(),
            _ => digits.into(),
        };
        hex::FromHex::from_hex(digits).ok()
    }

    pub(crate) fn check(&self) -> Result<(), (&'static str, String)> {
        require(
            (1..=100).contains(&self.name.trim().chars().count()),
            "pages.name",
            "must have 1 to 100 characters",
        )?;
        require(
            self.color().is_some(),
            "pages.color",
            "must be like \"#2f5bd7\"",
        )
    }
}
