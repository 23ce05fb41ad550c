//! The keys that a verifier trusts, parsed once.

use super::foreign_keys::Issuer;
use crate::{jwe::DecryptionKey, jws::VerifyingKey, opaque::Filter, revocation::Target, wire};
use countersign_proto::v1 as pb;
use std::{collections::HashMap, time::Duration};
use zeroize::Zeroizing;

pub(crate) struct Key {
    pub target: Target,
    /// The one audience that its tokens may name, unless the key is public.
    pub audience: Option<String>,
    /// The one realm that they may name, if those who verify could also sign.
    pub realm: Option<String>,
    pub material: Material,
}

pub(crate) enum Material {
    Verifying(VerifyingKey),
    Decrypting(DecryptionKey),
}

/// An authority's keys, with the settings that go with them.
#[derive(Default)]
pub struct KeySet {
    issuer: String,
    leeway: Duration,
    keys: HashMap<String, Key>,
    /// Sorted.
    targets: Vec<Target>,
    opaque: Option<Filter>,
    pub(crate) foreign: Vec<Issuer>,
}

impl KeySet {
    /// The public keys alone.
    pub fn from_wire(set: &pb::KeySet) -> Self {
        Self::with_secrets(set, |_| None)
    }

    /// `open` unseals a secret. A key that cannot be used is logged and left out, so that only its
    /// own tokens are refused.
    pub fn with_secrets(
        set: &pb::KeySet,
        open: impl Fn(&[u8]) -> Option<Zeroizing<Vec<u8>>>,
    ) -> Self {
        let mut keys = HashMap::new();
        for key in &set.keys {
            let audience = Some(key.audience.clone()).filter(|audience| !audience.is_empty());
            let realm = Some(key.realm.clone()).filter(|realm| !realm.is_empty());
            let secret =
                || open(&key.sealed_secret).ok_or("its secret cannot be unsealed".to_owned());
            let material = match (&audience, key.algorithm.as_str()) {
                (None, algorithm) => {
                    VerifyingKey::from_jwk(algorithm, &key.jwk).map(Material::Verifying)
                }
                (Some(_), "HS256") => secret()
                    .and_then(|secret| VerifyingKey::from_secret("HS256", &secret))
                    .map(Material::Verifying),
                (Some(_), algorithm) => secret()
                    .and_then(|der| DecryptionKey::from_der(algorithm, &der))
                    .map(Material::Decrypting),
            };
            match material {
                Ok(material) => drop(keys.insert(
                    key.kid.clone(),
                    Key {
                        target: Target::key(&key.kid),
                        audience,
                        realm,
                        material,
                    },
                )),
                Err(problem) => tracing::warn!(kid = ?key.kid, problem, "a key cannot be used"),
            }
        }
        let mut targets: Vec<_> = keys.values().map(|key| key.target).collect();
        let foreign: Vec<_> = set
            .issuers
            .iter()
            .map(|issuer| Issuer::new(issuer, &open))
            .collect();
        targets.extend(foreign.iter().flat_map(Issuer::key_targets));
        targets.sort_unstable();
        let leeway = set
            .clock_leeway
            .and_then(wire::to_duration)
            .unwrap_or_default();
        let opaque = open(&set.sealed_opaque_filter).map(|secret| Filter::new(&secret));
        Self {
            issuer: set.issuer.clone(),
            leeway,
            keys,
            targets,
            opaque,
            foreign,
        }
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

    /// Whether both make the same of any token that they have the key of.
    pub fn has_same_terms(&self, other: &Self) -> bool {
        self.issuer == other.issuer
            && self
                .foreign
                .iter()
                .map(|one| &one.terms)
                .eq(other.foreign.iter().map(|one| &one.terms))
    }

    /// The `iss` of this realm's tokens. Another issuer's may be empty.
    pub fn issuer_of(&self, realm: &str) -> &str {
        let foreign = self.foreign.iter().find(|one| one.terms.realm == realm);
        foreign.map_or(&self.issuer, |one| &one.terms.issuer)
    }

    pub fn has_foreign_issuers(&self) -> bool {
        !self.foreign.is_empty()
    }

    /// Whether, since it was last asked, a token of this foreign realm has needed a key that is not
    /// here.
    pub fn take_miss(&self, realm: &str) -> bool {
        // A realm has an entry for each spelling of its `iss`, and all are cleared.
        self.foreign
            .iter()
            .filter(|issuer| issuer.terms.realm == realm && issuer.take_miss())
            .count()
            > 0
    }

    pub fn opaque_filter(&self) -> Option<&Filter> {
        self.opaque.as_ref()
    }

    pub(crate) fn get(&self, kid: &str) -> Option<&Key> {
        self.keys.get(kid)
    }
}
