//! The authority's keys, as stored: private parts are encrypted under the master key.

use crate::secrets::master::Wrapped;
use countersign_shared::{claims::Object, clock::Time};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "&str", try_from = "String")]
pub enum Algorithm {
    Es256,
    EdDsa,
    Rs256,
    Hs256,
    EcdhEs,
    RsaOaep,
}

impl Algorithm {
    pub const SIGNING: [Self; 4] = [Self::Es256, Self::EdDsa, Self::Rs256, Self::Hs256];
    pub const ENCRYPTING: [Self; 2] = [Self::EcdhEs, Self::RsaOaep];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Es256 => "ES256",
            Self::EdDsa => "EdDSA",
            Self::Rs256 => "RS256",
            Self::Hs256 => "HS256",
            Self::EcdhEs => "ECDH-ES+A256KW",
            Self::RsaOaep => "RSA-OAEP-256",
        }
    }

    /// Whether verifying takes a secret, so that each audience has keys of its own and none is in
    /// the JWKS.
    pub fn is_secret(self) -> bool {
        matches!(self, Self::Hs256 | Self::EcdhEs | Self::RsaOaep)
    }

    pub fn among(choices: &[Self], name: &str) -> Result<Self, String> {
        choices
            .iter()
            .copied()
            .find(|choice| choice.as_str() == name)
            .ok_or_else(|| {
                format!(
                    "must be one of {}",
                    choices
                        .iter()
                        .map(|choice| choice.as_str())
                        .collect::<Vec<_>>()
                        .join(", ")
                )
            })
    }
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::among(&[&Self::SIGNING[..], &Self::ENCRYPTING].concat(), name)
    }
}

impl TryFrom<String> for Algorithm {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse()
    }
}

impl From<Algorithm> for &str {
    fn from(algorithm: Algorithm) -> Self {
        algorithm.as_str()
    }
}

/// What a set of keys is for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Purpose {
    pub algorithm: Algorithm,
    /// Empty unless the algorithm is secret.
    pub audience: String,
    /// Empty unless it is HS256, with which one realm's sidecars could otherwise sign for another.
    pub realm: String,
    /// Its keys sign no access token, and no sidecar is sent them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_for_id_tokens: bool,
}

impl Purpose {
    /// The algorithm is not a secret one.
    pub fn id_tokens(algorithm: Algorithm) -> Self {
        Self {
            is_for_id_tokens: true,
            ..Self::new(algorithm, "", "")
        }
    }

    /// The audience and the realm count only where the algorithm has keys for each.
    pub fn new(algorithm: Algorithm, audience: &str, realm: &str) -> Self {
        let when = |applies: bool, name: &str| if applies { name.into() } else { String::new() };
        Self {
            algorithm,
            audience: when(algorithm.is_secret(), audience),
            realm: when(algorithm == Algorithm::Hs256, realm),
            is_for_id_tokens: false,
        }
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (
            self.algorithm.as_str(),
            self.audience.as_str(),
            self.realm.as_str(),
        ) {
            (algorithm, ..) if self.is_for_id_tokens => write!(f, "{algorithm} for ID tokens"),
            (algorithm, "", _) => f.write_str(algorithm),
            (algorithm, audience, "") => write!(f, "{algorithm} for {audience:?}"),
            (algorithm, audience, realm) => write!(f, "{algorithm} for {audience:?} in `{realm}`"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Keyring {
    /// The fingerprint of the master key that wraps everything here.
    pub master: String,
    pub sets: Vec<Succession>,
    /// The last one protects new refresh tokens.
    pub macs: Vec<MacKey>,
    pub opaque_filter: Wrapped,
    /// An older store has none until a replica has started on it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data_key: Option<Wrapped>,
    /// The latest keys to have been revoked, which may not be imported again.
    pub revoked: Vec<String>,
}

/// The keys of one purpose.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Succession {
    pub purpose: Purpose,
    pub active: Option<StoredKey>,
    pub next: Option<StoredKey>,
    pub retired: Vec<StoredKey>,
    pub demand: Demand,
    /// The realm whose login made it, and whose share it takes. Empty if an admin did.
    #[serde(default)]
    pub owner: String,
}

/// When the next key is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Demand {
    OnSchedule,
    /// As soon as every verifier can have it.
    Soon,
    /// Whether they have it or not.
    Now,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredKey {
    pub kid: String,
    /// A JSON Web Key. Empty for HS256.
    pub public: Object,
    /// PKCS #8, or the HS256 secret.
    pub private: Wrapped,
    pub created_at: Time,
    /// The authority made it, and has recorded each use of it. One that was imported may have users
    /// elsewhere.
    #[serde(default)]
    pub is_generated: bool,
    pub published: Option<Publication>,
    pub activated_at: Option<Time>,
    pub destroy_at: Option<Time>,
}

impl StoredKey {
    /// As a JWKS has it.
    pub fn jwk(&self, algorithm: Algorithm) -> serde_json::Value {
        let mut jwk = serde_json::Value::from(self.public.clone());
        jwk["kid"] = self.kid.as_str().into();
        jwk["alg"] = algorithm.as_str().into();
        jwk["use"] = "sig".into();
        jwk
    }
}

/// Recorded after the commit that added the key, so that neither bound can be early.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Publication {
    /// A sidecar that has acked this has the key.
    pub revision: u64,
    /// When every cached JWKS that lacks the key has expired.
    pub cached_until: Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MacKey {
    pub id: u32,
    pub secret: Wrapped,
    pub destroy_at: Option<Time>,
}

impl Succession {
    pub fn new(purpose: Purpose, demand: Demand) -> Self {
        Self {
            purpose,
            active: None,
            next: None,
            retired: Vec::new(),
            demand,
            owner: String::new(),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &StoredKey> {
        self.active.iter().chain(&self.next).chain(&self.retired)
    }

    pub fn keys_mut(&mut self) -> impl Iterator<Item = &mut StoredKey> {
        self.active
            .iter_mut()
            .chain(&mut self.next)
            .chain(&mut self.retired)
    }
}

impl Keyring {
    pub fn set(&self, purpose: &Purpose) -> Option<&Succession> {
        self.sets.iter().find(|set| set.purpose == *purpose)
    }

    pub fn kids(&self) -> impl Iterator<Item = &str> {
        self.sets
            .iter()
            .flat_map(Succession::keys)
            .map(|key| key.kid.as_str())
    }
}
