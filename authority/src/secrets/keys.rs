//! A keyring, opened and ready to use.

use super::{master::MasterKey, private_key::PrivateKey, refresh_token::MacKeys};
use crate::model::{Algorithm, Keyring, MacKey, StoredKey};
use anyhow::{Context, ensure};
use countersign_proto::v1 as pb;
use countersign_shared::{clock::Time, ids, jws, keyset::KeySet, verify::ACCESS_TYPE, wire};
use jsonwebtoken::{EncodingKey, crypto::aws_lc::DEFAULT_PROVIDER};
use serde_json::{Value, json};
use std::time::Duration;

pub struct Keys {
    /// The key's encoded header, and the key.
    signer: (String, EncodingKey),
    pub macs: MacKeys,
    /// What sidecars are sent.
    pub published: pb::KeySet,
    pub verifying: KeySet,
    pub jwks: String,
}

fn mac_label(id: u32) -> String {
    format!("mac/{id}")
}

pub fn new_keyring(master: &MasterKey, now: Time) -> anyhow::Result<Keyring> {
    let key = PrivateKey::generate(Algorithm::Es256)?;
    let kid = key.kid();
    let private = master.wrap(&kid, &key.der)?;
    Ok(Keyring {
        master: master.fingerprint().into(),
        keys: vec![StoredKey { kid, algorithm: Algorithm::Es256, public: key.public, private, created_at: now }],
        macs: vec![MacKey { id: 1, secret: master.wrap(&mac_label(1), &ids::random::<32>())? }],
    })
}

impl Keys {
    pub fn open(ring: &Keyring, master: &MasterKey, issuer: &str, leeway: Duration) -> anyhow::Result<Self> {
        ensure!(ring.master == master.fingerprint(), "the store's keys are encrypted under another master key");
        let macs = ring.macs.iter().map(|key| Ok((key.id, master.unwrap(&mac_label(key.id), &key.secret)?)));
        let macs = MacKeys::new(macs.collect::<anyhow::Result<Vec<_>>>()?);
        let active = ring.keys.last().context("the store has no signing key")?;
        let header = json!({"alg": active.algorithm.as_str(), "typ": ACCESS_TYPE, "kid": active.kid});
        let key = EncodingKey::from_ec_der(&master.unwrap(&active.kid, &active.private)?);

        let jwk = |key: &StoredKey| {
            let mut jwk = Value::from(key.public.clone());
            (jwk["kid"], jwk["alg"], jwk["use"]) =
                (key.kid.as_str().into(), key.algorithm.as_str().into(), "sig".into());
            jwk
        };
        let keys = ring.keys.iter().map(|key| pb::VerificationKey {
            kid: key.kid.clone(),
            algorithm: key.algorithm.as_str().into(),
            jwk: jwk(key).to_string(),
        });
        let clock_leeway = Some(wire::from_duration(leeway));
        let published = pb::KeySet { issuer: issuer.into(), clock_leeway, keys: keys.collect() };
        Ok(Self {
            signer: (jws::encode(header.to_string()), key),
            macs,
            verifying: KeySet::from_wire(&published),
            published,
            jwks: json!({"keys": ring.keys.iter().map(jwk).collect::<Vec<_>>()}).to_string(),
        })
    }

    pub fn sign(&self, payload: &[u8]) -> anyhow::Result<String> {
        let (header, key) = &self.signer;
        let signed = format!("{header}.{}", jws::encode(payload));
        let signature =
            (DEFAULT_PROVIDER.signer_factory)(&jsonwebtoken::Algorithm::ES256, key)?.try_sign(signed.as_bytes())?;
        Ok(format!("{signed}.{}", jws::encode(signature)))
    }
}
