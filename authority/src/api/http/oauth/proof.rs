//! DPoP proofs that are sent to the authority's own endpoints.

use axum::http::HeaderMap;
use countersign_core::Core;
use countersign_shared::dpop::{self, Expected, Url};
use countersign_shared::reason::Refusal;
use std::sync::Arc;

/// Each replica remembers its own. A proof that is replayed at another gets only tokens that need
/// its key.
pub struct Proofs {
    core: Arc<Core>,
    seen: dpop::Proofs,
}

impl Proofs {
    pub fn new(core: Arc<Core>) -> Self {
        let seen = Default::default();
        Self { core, seen }
    }

    /// The thumbprint of the key of the request's proof, if it has one.
    pub fn at_token_endpoint(&self, headers: &HeaderMap) -> Result<Option<String>, Refusal> {
        let proof = dpop::from_headers(headers)?;
        let accept = |proof| self.accept(proof, "POST", super::TOKEN, None);
        proof.map(accept).transpose()
    }

    /// `path` is below the issuer.
    pub fn accept(
        &self,
        proof: &[u8],
        method: &str,
        path: &str,
        token: Option<(&[u8], &str)>,
    ) -> Result<String, Refusal> {
        let endpoint = self.core.replica.issuer().trim_end_matches('/').to_owned() + path;
        let check_url = |named: &Url| match Url::parse(&endpoint) {
            Some(own) if own.is(named) => Ok(()),
            _ => Err(format!("the proof's `htu` is not {endpoint}")),
        };
        let expected = Expected {
            method,
            check_url: &check_url,
            token,
            now: self.core.clock.now(),
        };
        self.seen.accept(proof, &expected)
    }
}
