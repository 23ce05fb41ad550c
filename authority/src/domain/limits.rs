//! The rate limits of the token core.

use super::{Core, Result};
use crate::config::Rate;
use crate::limiter::{Charge, charge, party};
use crate::model::Client;
use countersign_shared::{ids::SessionId, revocation::Target};
use std::{net::IpAddr, time::Duration};

const IDLE_EVENTS: Rate = Rate { count: 10, period: Duration::from_secs(600) };

impl Core {
    pub(super) async fn limit_issue(&self, caller: &Client, subject: Option<Target>, ip: Option<IpAddr>) -> Result<()> {
        let charges = [
            subject.and_then(|subject| charge!(self.config, issues_per_subject, subject.0)),
            // With the realm, since a caller can name any address.
            ip.and_then(|ip| charge!(self.config, issues_per_address, caller.realm, party(ip))),
            charge!(self.config, issues_per_client, caller.name),
        ];
        self.limiter.take(&charges).await
    }

    pub(super) async fn limit_refresh(&self, caller: &Client, subject: Target, ip: Option<IpAddr>) -> Result<()> {
        let charges = [
            charge!(self.config, refreshes_per_subject, subject.0),
            ip.and_then(|ip| charge!(self.config, refreshes_per_address, caller.realm, party(ip))),
            charge!(self.config, refreshes_per_client, caller.name),
        ];
        self.limiter.take(&charges).await
    }

    /// Whether to store an event of a refresh that changed nothing. No other limit counts those.
    pub(super) async fn may_record(&self, session: SessionId, kind: &str) -> bool {
        self.limiter.take(&[Charge::new("audit", IDLE_EVENTS, &[&session.0, kind.as_bytes()])]).await.is_ok()
    }

    pub(super) async fn limit_failed_authentication(&self, peer: Option<IpAddr>) -> Result<()> {
        let address = peer.map(|ip| party(ip.to_canonical())).unwrap_or_default();
        self.limiter.take(&[charge!(self.config, failed_authentications_per_address, address)]).await
    }
}
