//! The authority's calls, each with the check of its reply.

use crate::grpc::{Connection, Server};
use anyhow::{Context, ensure};
use countersign_proto::v1::{self as pb, revoke_request::Target};
use countersign_shared::wire;
use std::{path::PathBuf, time::Duration};

pub const AUDIENCE: &str = "api";
const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";

#[derive(clap::Args)]
pub struct Authority {
    /// Its gRPC address, as http://HOST:PORT
    #[arg(long, value_name = "URL")]
    pub authority: http::Uri,
    #[arg(long, value_name = "FILE")]
    pub api_key_file: PathBuf,
}

impl Authority {
    pub fn server(&self) -> anyhow::Result<Server> {
        let key = std::fs::read_to_string(&self.api_key_file).context("cannot read the API key")?;
        Ok(Server {
            url: self.authority.clone(),
            authorization: Some(format!("Bearer {}", key.trim()).try_into()?),
        })
    }
}

/// The subject is random, so no limit on one subject is met.
pub async fn issue(connection: &mut Connection, profile: &str) -> anyhow::Result<pb::TokenPair> {
    issue_on(connection, profile, String::new()).await
}

pub async fn issue_on(
    connection: &mut Connection,
    profile: &str,
    device_id: String,
) -> anyhow::Result<pb::TokenPair> {
    let request = pb::IssueRequest {
        subject: format!("user-{:012x}", fastrand::u64(..1 << 48)),
        audience: vec![AUDIENCE.into()],
        scopes: vec!["read".into(), "write".into()],
        client_id: "web".into(),
        profile: profile.into(),
        device_id,
        ip: address(),
        user_agent: BROWSER.into(),
        ..Default::default()
    };
    let reply: pb::IssueResponse = connection
        .call("/countersign.v1.TokenService/Issue", &request)
        .await?;
    whole(reply.tokens)
}

pub async fn refresh(
    connection: &mut Connection,
    refresh_token: String,
) -> anyhow::Result<pb::TokenPair> {
    let request = pb::RefreshRequest {
        refresh_token,
        ip: address(),
        user_agent: BROWSER.into(),
        ..Default::default()
    };
    let reply: pb::RefreshResponse = connection
        .call("/countersign.v1.TokenService/Refresh", &request)
        .await?;
    let tokens = whole(reply.tokens)?;
    ensure!(
        tokens.refresh_token != request.refresh_token,
        "a refresh did not rotate the token"
    );
    Ok(tokens)
}

pub async fn revoke(connection: &mut Connection, target: Target, wait: bool) -> anyhow::Result<()> {
    let patience = wait.then(|| wire::from_duration(Duration::from_secs(30)));
    let request = pb::RevokeRequest {
        target: Some(target),
        wait: patience,
        ..Default::default()
    };
    let reply: pb::RevokeResponse = connection
        .call("/countersign.v1.TokenService/Revoke", &request)
        .await?;
    ensure!(reply.revision > 0, "a revocation has no revision");
    ensure!(
        reply.confirmed || !wait,
        "{} verifiers did not confirm a revocation",
        reply.pending_verifiers.len()
    );
    Ok(())
}

/// A user's address, which is only named in the request. All are of one network, so that no refresh
/// is an anomaly.
fn address() -> String {
    format!("192.0.2.{}", fastrand::u8(..))
}

fn whole(tokens: Option<pb::TokenPair>) -> anyhow::Result<pb::TokenPair> {
    tokens
        .filter(|pair| !pair.access_token.is_empty() && !pair.refresh_token.is_empty())
        .context("a reply lacks a token")
}
