//! The keys of ID tokens. They are apart from those of access tokens, so that nothing which they
//! sign can pass for one.

use super::{master::MasterKey, signer::Signer};
use crate::model::{Algorithm, Keyring};
use anyhow::Context;
use countersign_shared::jws::{self, Jws, VerifyingKey};
use countersign_shared::reason::{Reason, Refusal};
use serde_json::{Value, json};
use std::collections::HashMap;

pub struct IdKeys {
    /// These and the public keys of access tokens, as an issuer can name only one JWKS.
    pub jwks: String,
    /// With their ids.
    active: HashMap<Algorithm, (String, Signer)>,
    verifying: HashMap<String, VerifyingKey>,
}

impl IdKeys {
    pub fn open(ring: &Keyring, master: &MasterKey, others: &[Value]) -> anyhow::Result<Self> {
        let mut active = HashMap::new();
        let mut verifying = HashMap::new();
        let mut published = Vec::new();
        for set in ring.sets.iter().filter(|set| set.purpose.is_for_id_tokens) {
            let algorithm = set.purpose.algorithm;
            if let Some(key) = &set.active {
                let private = master.unwrap(&key.kid, &key.private)?;
                let signer = Signer::new(algorithm, &private)?.context("the key does not sign")?;
                active.insert(algorithm, (key.kid.clone(), signer));
            }
            for key in set.keys() {
                let jwk = key.jwk(algorithm);
                let public = VerifyingKey::from_jwk(algorithm.as_str(), &jwk.to_string());
                verifying.insert(key.kid.clone(), public.map_err(anyhow::Error::msg)?);
                published.push(jwk);
            }
        }
        published.extend_from_slice(others);
        Ok(Self {
            jwks: json!({"keys": published}).to_string(),
            active,
            verifying,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    pub fn signs_with(&self, algorithm: Algorithm) -> bool {
        self.active.contains_key(&algorithm)
    }

    pub fn sign(&self, algorithm: Algorithm, typ: &str, claims: &Value) -> anyhow::Result<String> {
        let (kid, signer) = self.active.get(&algorithm).context("no key is active")?;
        let header = json!({"alg": algorithm.as_str(), "typ": typ, "kid": kid});
        let header = jws::encode(header.to_string());
        let signed = format!("{header}.{}", jws::encode(claims.to_string()));
        let signature = jws::encode(signer.sign(signed.as_bytes())?);
        Ok(format!("{signed}.{signature}"))
    }

    /// The payload of a token of this type that one of these keys signed.
    pub fn verify(&self, token: &str, typ: &str) -> Result<Vec<u8>, Refusal> {
        let token = Jws::parse(token)?;
        if token.header.typ.as_deref() != Some(typ) {
            return Err(Reason::InvalidToken.because("the token is of another type"));
        }
        let kid = token.header.kid.as_deref().unwrap_or_default();
        match self.verifying.get(kid) {
            Some(key) => token.verify(key),
            None => Err(Reason::InvalidToken.because("the token's key is not one of ours")),
        }
    }
}
