//! The rate limits of the token core.

use super::Tokens;
use crate::config::Rate;
use crate::model::Client;
use crate::rate_limit::{Charge, ip_key};
use crate::{Result, charge};
use countersign_shared::{ids::SessionId, revocation::Target};
use std::{net::IpAddr, time::Duration};

const IDLE_EVENTS: Rate = Rate {
    count: 10,
    period: Duration::from_secs(600),
};

impl Tokens {
    pub(super) async fn limit_issue(
        &self,
        caller: &Client,
        subject: Option<Target>,
        ip: Option<IpAddr>,
    ) -> Result<()> {
        let charges = [
            subject.and_then(|subject| charge!(self.limiter, issues_per_subject, subject.0)),
            // With the realm, since a caller can name any address.
            ip.and_then(|ip| charge!(self.limiter, issues_per_address, caller.realm, ip_key(ip))),
            charge!(self.limiter, issues_per_client, caller.name),
        ];
        self.limiter.take(&charges).await
    }

    pub(super) async fn limit_refresh(
        &self,
        caller: &Client,
        subject: Target,
        ip: Option<IpAddr>,
    ) -> Result<()> {
        let charges = [
            charge!(self.limiter, refreshes_per_subject, subject.0),
            ip.and_then(|ip| {
                charge!(
                    self.limiter,
                    refreshes_per_address,
                    caller.realm,
                    ip_key(ip)
                )
            }),
            charge!(self.limiter, refreshes_per_client, caller.name),
        ];
        self.limiter.take(&charges).await
    }

    /// Whether to store an event of a call that changed nothing. No other limit counts those.
    pub async fn may_record(&self, session: SessionId, kind: &str) -> bool {
        self.limiter
            .take(&[Charge::new(
                "audit",
                IDLE_EVENTS,
                &[&session.0, kind.as_bytes()],
            )])
            .await
            .is_ok()
    }
}
