//! Deciding on a token that comes with a DPoP proof. The cache saves nothing of the proof's check.

use super::Verifier;
use crate::Identity;
use countersign_shared::dpop::{Expected, Url};
use countersign_shared::reason::{Reason, Refusal};
use std::sync::Arc;

impl Verifier {
    /// Like [`Self::decide`], for a token that came with the scheme `DPoP`. `proof` is the request's
    /// `DPoP` header, and `url` is where its client sent it.
    pub async fn decide_with_proof(
        &self,
        token: &[u8],
        proof: &[u8],
        method: &str,
        url: &str,
        required_scopes: &[String],
    ) -> Result<Arc<Identity>, Refusal> {
        let check_url = |named: &Url| match Url::parse(url) {
            Some(url) if url.is(named) => Ok(()),
            Some(_) => Err("the proof's `htu` is not the request's URL".into()),
            None => Err("`url` must be the request's, like https://api.example.com/orders".into()),
        };
        let identity = self.decide_bound(token, Some(proof), method, &check_url);
        let identity = identity.await?;
        identity.require_scopes(required_scopes).map(|()| identity)
    }

    pub(crate) async fn decide_bound(
        &self,
        token: &[u8],
        proof: Option<&[u8]>,
        method: &str,
        check_url: &(dyn Fn(&Url) -> Result<(), String> + Sync),
    ) -> Result<Arc<Identity>, Refusal> {
        let identity = self.recognise(token).await?;
        let key = identity.standing.bound_to().ok_or_else(|| {
            Reason::InvalidToken.because("the token is bound to no key; send it as a bearer token")
        })?;
        let proof = proof
            .ok_or_else(|| Reason::InvalidDpopProof.because("the request has no DPoP header"))?;
        let expected = Expected {
            method,
            check_url,
            token: Some((token, key)),
            now: self.now()?,
        };
        let accepted = self.0.proofs.accept(proof, &expected);
        // As at a token's first sight, so that replies leave together.
        tokio::task::yield_now().await;
        accepted?;
        self.recheck(&identity).map(|()| identity)
    }
}
