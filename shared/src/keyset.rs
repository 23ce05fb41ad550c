//! The keys that a verifier trusts, parsed once.

use crate::{jws::VerifyingKey, revocation::Target, wire};
use countersign_proto::v1 as pb;
use std::{collections::HashMap, time::Duration};

pub(crate) struct Key {
    pub target: Target,
    pub verifying: VerifyingKey,
}

/// An authority's keys, with the settings that go with them.
#[derive(Default)]
pub struct KeySet {
    issuer: String,
    leeway: Duration,
    keys: HashMap<String, Key>,
    /// Sorted.
    targets: Vec<Target>,
}

impl KeySet {
    /// A key that cannot be used is logged and left out, so that only its own tokens are refused.
    pub fn from_wire(set: &pb::KeySet) -> Self {
        let mut keys = HashMap::new();
        for key in &set.keys {
            match VerifyingKey::from_jwk(&key.algorithm, &key.jwk) {
                Ok(verifying) => drop(keys.insert(key.kid.clone(), Key { target: Target::key(&key.kid), verifying })),
                Err(problem) => tracing::warn!(kid = ?key.kid, problem, "a key cannot be used"),
            }
        }
        let mut targets: Vec<_> = keys.values().map(|key| key.target).collect();
        targets.sort_unstable();
        let leeway = set.clock_leeway.and_then(wire::to_duration).unwrap_or_default();
        Self { issuer: set.issuer.clone(), leeway, keys, targets }
    }

    pub fn issuer(&self) -> &str {
        &self.issuer
    }

    pub fn leeway(&self) -> Duration {
        self.leeway
    }

    /// Whether the key with this target is still in the set.
    pub fn holds(&self, key: Target) -> bool {
        self.targets.binary_search(&key).is_ok()
    }

    pub(crate) fn get(&self, kid: &str) -> Option<&Key> {
        self.keys.get(kid)
    }
}
