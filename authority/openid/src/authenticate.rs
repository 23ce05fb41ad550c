//! Which application a call is from.

use crate::{Application, Provider};
use countersign_core::rate_limit::ip_key;
use countersign_core::{Result, charge};
use countersign_shared::reason::Reason;
use std::net::IpAddr;

impl Provider {
    /// `None` if no application has that name. `peer` is whom a failure counts against.
    pub async fn authenticate(
        &self,
        name: &str,
        secret: &str,
        peer: Option<IpAddr>,
    ) -> Result<Option<Application>> {
        let Some(application) = self.application(name).await? else {
            return Ok(None);
        };
        let is_right = application.has_secret(secret, self.core.clock.now());
        let problem = match (application.is_public, secret.is_empty()) {
            (true, true) => return Ok(Some(application)),
            (false, _) if is_right => return Ok(Some(application)),
            (true, false) => "the application is public, and has no client_secret",
            (false, true) => "the application needs its client_secret",
            (false, false) => "the client_secret is wrong",
        };
        let limiter = &self.core.limiter;
        let from = peer.map(ip_key).unwrap_or_default();
        let failure = charge!(limiter, failed_authentications_per_address, from);
        limiter.take(&[failure]).await?;
        Err(Reason::Unauthorized.because(problem))
    }
}
