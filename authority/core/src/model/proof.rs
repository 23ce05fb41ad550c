//! When and how a user proved themselves.

use countersign_shared::claims::Object;
use countersign_shared::reason::{Reason, Refusal};
use serde::{Deserialize, Serialize};

/// The claims of these names (RFC 9068, section 2.2.1). No refresh changes them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Proof {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth_time: Option<i64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub amr: Vec<String>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub acr: String,
}

impl Proof {
    pub fn is_unknown(&self) -> bool {
        *self == Self::default()
    }

    pub fn claims(&self) -> Object {
        match serde_json::to_value(self) {
            Ok(serde_json::Value::Object(claims)) => claims,
            _ => Object::new(),
        }
    }

    /// A caller's own claims may have these names only where this has no value.
    pub fn require_apart_from(&self, own: &Object) -> Result<(), Refusal> {
        if self.is_unknown() {
            return Ok(());
        }
        match self.claims().keys().find(|name| own.contains_key(*name)) {
            Some(name) => Err(Reason::InvalidArgument.because(format!(
                "claims may not set `{name}`, which the login has set"
            ))),
            None => Ok(()),
        }
    }
}
