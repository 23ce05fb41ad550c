//! `[accounts.role_scopes]`: the scopes that each role in an organization has.

use countersign_shared::{claims::Object, ids};
use serde::Deserialize;
use std::collections::BTreeMap;

/// The key of the scopes that every user has, in an organization or not.
const EVERYONE: &str = "*";
/// For each key, so that a role's and everyone's fit in one token.
const MOST_SCOPES: usize = 64;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(transparent)]
pub struct RoleScopes(BTreeMap<String, Vec<String>>);

impl RoleScopes {
    pub(crate) fn check(&self, roles: &[String]) -> Result<(), String> {
        for (role, scopes) in &self.0 {
            if role != EVERYONE && !roles.contains(role) {
                let known = roles.join(", ");
                return Err(format!(
                    "names {role:?}, which is neither \"*\" nor one of the roles: {known}"
                ));
            }
            if scopes.len() > MOST_SCOPES {
                return Err(format!("gives {role:?} over {MOST_SCOPES} scopes"));
            }
            for scope in scopes {
                ids::check_scope(scope)
                    .map_err(|problem| format!("has {scope:?}; a scope {problem}"))?;
            }
        }
        Ok(())
    }

    /// The scopes of a session that has these claims. A role has none of a lower one's.
    pub fn granted_by(&self, claims: &Object) -> Vec<String> {
        let role = claims.get("role").and_then(|role| role.as_str());
        let lists = [Some(EVERYONE), role].into_iter().flatten();
        let mut scopes: Vec<_> = lists
            .filter_map(|key| self.0.get(key))
            .flatten()
            .cloned()
            .collect();
        scopes.sort_unstable();
        scopes.dedup();
        scopes
    }

    /// Drops those of an application's scopes that such a session lacks. While no role is given
    /// any, roles limit nothing.
    pub fn limit(&self, scopes: &mut Vec<String>, claims: &Object) {
        if !self.0.is_empty() {
            let granted = self.granted_by(claims);
            scopes.retain(|scope| granted.contains(scope));
        }
    }
}
