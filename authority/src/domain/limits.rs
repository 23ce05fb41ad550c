//! The rate limits of the token core.

use super::{Core, Result};
use crate::limiter::{charge, party};
use crate::model::Client;
use countersign_shared::revocation::Target;
use std::net::IpAddr;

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

    pub(super) async fn limit_failed_authentication(&self, peer: Option<IpAddr>) -> Result<()> {
        let address = peer.map(|ip| party(ip.to_canonical())).unwrap_or_default();
        self.limiter.take(&[charge!(self.config, failed_authentications_per_address, address)]).await
    }
}
