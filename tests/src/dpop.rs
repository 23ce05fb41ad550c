//! A DPoP client, written without the code under test.

use crate::{jwt, own_key};
use aws_lc_rs::digest::{SHA256, digest};
use countersign_shared::clock::Clock;
use serde_json::{Value, json};

pub struct Holder {
    signer: jwt::Signer,
    clock: Clock,
}

impl Holder {
    pub fn new(clock: &Clock) -> Self {
        Self {
            signer: jwt::Signer::generate(),
            clock: clock.clone(),
        }
    }

    pub fn jwk(&self) -> Value {
        self.signer.jwk()
    }

    pub fn thumbprint(&self) -> String {
        own_key::thumbprint(&self.jwk())
    }

    /// With an empty token it has no `ath`.
    pub fn proof(&self, method: &str, url: &str, token: &str) -> String {
        self.proof_with(json!({}), json!({"htm": method, "htu": url}), token)
    }

    /// For a GET, with these changes.
    pub fn proof_with(&self, header: Value, claims: Value, token: &str) -> String {
        let usual_header = json!({"typ": "dpop+jwt", "alg": "ES256", "jwk": self.jwk()});
        let hash = (!token.is_empty()).then(|| jwt::encode(digest(&SHA256, token.as_bytes())));
        let usual_claims = json!({
            "jti": fastrand::u64(..).to_string(),
            "htm": "GET",
            "iat": self.clock.now().seconds(),
            "ath": hash,
        });
        self.signer.sign(
            &jwt::patched(usual_header, header),
            &jwt::patched(usual_claims, claims),
        )
    }
}
