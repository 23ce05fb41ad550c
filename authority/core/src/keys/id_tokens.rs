//! Signing with the keys of ID tokens. What such a token says is the caller's business.

use super::Keys;
use crate::model::{Algorithm, Purpose};
use crate::secrets::keys::OpenKeys;
use crate::{Result, internal, store::retrying};
use serde_json::Value;
use std::{sync::Arc, time::Duration};

impl Keys {
    /// The JWKS that has these keys too, and for how long it may be cached.
    pub async fn jwks_with_id_keys(&self) -> (String, Duration) {
        let (keys, mut max_age) = self.published().await;
        // The first is used as soon as it is made.
        if keys.id_keys.is_empty() {
            max_age = Duration::ZERO;
        }
        (keys.id_keys.jwks.clone(), max_age)
    }

    /// The current keys, which have an active one of this algorithm. It is made if need be.
    pub async fn require_id_key(&self, algorithm: Algorithm) -> Result<Arc<OpenKeys>> {
        let purpose = Purpose::id_tokens(algorithm);
        retrying(|| async {
            let state = self.replica.timely_state().await?;
            if state.snapshot.keys.is_active(&purpose) {
                return Ok(state.snapshot.keys.clone());
            }
            Err(Box::pin(self.await_first_key(&purpose, "")).await)
        })
        .await
    }

    pub async fn sign_with_id_key(
        &self,
        algorithm: Algorithm,
        typ: &'static str,
        claims: Value,
    ) -> Result<String> {
        let keys = self.require_id_key(algorithm).await?;
        let sign = move || keys.id_keys.sign(algorithm, typ, &claims);
        let signed = match algorithm {
            Algorithm::Rs256 => self.rsa_signing.run(sign).await?,
            _ => sign(),
        };
        signed.map_err(internal)
    }

    /// Returns its payload, and checks nothing in that.
    pub async fn verify_with_id_key(&self, token: &str, typ: &str) -> Result<Vec<u8>> {
        let state = self.replica.call_state().await?;
        state.snapshot.keys.id_keys.verify(token, typ)
    }
}
