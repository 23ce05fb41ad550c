//! Another issuer's keys, and which of them signed a token.

use crate::jws::{self, Jws, VerifyingKey, invalid};
use crate::{reason::Refusal, revocation::Target};
use aws_lc_rs::digest::{SHA256, digest};
use countersign_proto::v1 as pb;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use zeroize::Zeroizing;

/// The most signatures checked for one issuer, when a token does not say which key it is under.
const TRIES: usize = 8;

pub struct Issuer {
    /// Without its keys.
    pub terms: pb::ForeignIssuer,
    keys: Vec<Key>,
    missed: AtomicBool,
}

struct Key {
    kid: String,
    /// Of the key itself, since an issuer may give a new key an old `kid`.
    target: Target,
    verifying: VerifyingKey,
}

pub fn hash(bytes: &[u8]) -> String {
    jws::encode(digest(&SHA256, bytes))
}

impl Issuer {
    pub fn new(
        sent: &pb::ForeignIssuer,
        open: impl Fn(&[u8]) -> Option<Zeroizing<Vec<u8>>>,
    ) -> Self {
        let mut keys = Vec::new();
        for key in &sent.keys {
            let secret = key
                .jwk
                .is_empty()
                .then(|| open(&key.sealed_secret).unwrap_or_default());
            let (material, verifying) = match &secret {
                Some(secret) if secret.is_empty() => continue,
                Some(secret) => (
                    hash(secret),
                    VerifyingKey::from_secret(&key.algorithm, secret),
                ),
                None => (
                    hash(key.jwk.as_bytes()),
                    VerifyingKey::from_jwk(&key.algorithm, &key.jwk),
                ),
            };
            let target = Target::key(&format!("{} {} {material}", sent.realm, key.algorithm));
            match verifying {
                Ok(verifying) => keys.push(Key {
                    kid: key.kid.clone(),
                    target,
                    verifying,
                }),
                Err(problem) => {
                    tracing::warn!(realm = sent.realm, kid = ?key.kid, problem, "a key cannot be used")
                }
            }
        }
        Self {
            terms: pb::ForeignIssuer {
                keys: Vec::new(),
                ..sent.clone()
            },
            keys,
            missed: AtomicBool::new(false),
        }
    }

    pub fn key_targets(&self) -> impl Iterator<Item = Target> {
        self.keys.iter().map(|key| key.target)
    }

    pub fn take_miss(&self) -> bool {
        self.missed.swap(false, Relaxed)
    }

    /// Whether the token names a key that is not here, which counts as a miss.
    pub fn misses(&self, jws: &Jws) -> bool {
        let kid = jws.header.kid.as_deref();
        let is_named = |key: &Key| key.kid.is_empty() || kid.is_none_or(|kid| key.kid == kid);
        let is_missing = !self.keys.iter().any(is_named);
        self.missed.fetch_or(is_missing, Relaxed);
        is_missing
    }

    pub fn may_lack(&self, name: &str) -> bool {
        self.terms
            .allow_missing
            .iter()
            .any(|allowed| allowed == name)
    }

    pub fn lacks(&self, name: &str) -> Result<(), Refusal> {
        if self.may_lack(name) {
            Ok(())
        } else {
            Err(invalid(format!(
                "the token has no `{name}`, which its issuer's must have"
            )))
        }
    }

    pub fn signer(&self, jws: &Jws) -> Result<Target, Refusal> {
        let kid = jws.header.kid.as_deref();
        if kid.is_none() {
            self.lacks("kid")?;
        }
        let named = self
            .keys
            .iter()
            .filter(|key| key.kid.is_empty() || kid.is_none_or(|kid| key.kid == kid));
        let mut refusal = None;
        for key in named
            .filter(|key| key.verifying.algorithm() == jws.header.alg)
            .take(TRIES)
        {
            match jws.verify(&key.verifying) {
                Ok(_) => return Ok(key.target),
                Err(failure) => refusal = Some(failure),
            }
        }
        // A wrong signature counts too: the issuer may have a new key under the old name, or under
        // none.
        self.missed.store(true, Relaxed);
        Err(refusal.unwrap_or_else(|| {
            invalid("the token's issuer has no known key of that `kid` and `alg`")
        }))
    }
}
