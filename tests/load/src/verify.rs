//! `verify` and `ext-authz`.

use crate::drive::{Plan, Summary};
use crate::grpc::{Connection, Server};
use crate::token_file;
use anyhow::{Context, ensure};
use countersign_proto::v1 as pb;
use envoy_types::pb::envoy::service::auth::v3::{self as auth, attribute_context};
use prost::Message;
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// Its gRPC address, as http://HOST:PORT
    #[arg(long, value_name = "URL")]
    sidecar: http::Uri,
    #[command(flatten)]
    plan: Plan,
    /// From `issue --tokens`
    #[arg(long, value_name = "FILE")]
    tokens: PathBuf,
    /// Every token must be refused, not accepted
    #[arg(long)]
    forged: bool,
}

pub async fn run(
    flags: Flags,
    accepts: impl AsyncFn(&mut Connection, &str) -> anyhow::Result<bool>,
) -> anyhow::Result<Summary> {
    let tokens = token_file::read(&flags.tokens)?;
    let call = async |connection: &mut _, number: usize| {
        let accepted = accepts(connection, &tokens[number % tokens.len()]).await?;
        ensure!(
            accepted != flags.forged,
            if accepted {
                "a forged token was accepted"
            } else {
                "a good token was refused"
            }
        );
        Ok(())
    };
    flags
        .plan
        .drive(
            &Server {
                url: flags.sidecar,
                authorization: None,
            },
            call,
        )
        .await
}

/// The first field of a `VerifyResponse`. Decoding the claims too would cost the load what they
/// cost the server.
#[derive(Message)]
struct Verdict {
    #[prost(bool, tag = "1")]
    valid: bool,
}

/// Likewise, the status of a `CheckResponse`.
#[derive(Message)]
struct Checked {
    #[prost(message, tag = "1")]
    status: Option<envoy_types::pb::google::rpc::Status>,
}

pub async fn by_verify(connection: &mut Connection, token: &str) -> anyhow::Result<bool> {
    Ok(verify::<Verdict>(connection, token).await?.valid)
}

pub async fn by_ext_authz(connection: &mut Connection, token: &str) -> anyhow::Result<bool> {
    let reply: Checked = check(connection, token).await?;
    Ok(reply.status.context("a check had no status")?.code == 0)
}

pub async fn verify<R: Message + Default>(
    connection: &mut Connection,
    token: &str,
) -> anyhow::Result<R> {
    let request = pb::VerifyRequest {
        token: token.into(),
        required_scopes: Vec::new(),
        ..Default::default()
    };
    connection
        .call("/countersign.v1.VerifierService/Verify", &request)
        .await
}

pub async fn check<R: Message + Default>(
    connection: &mut Connection,
    token: &str,
) -> anyhow::Result<R> {
    let (method, path, host) = ("GET", "/orders", "api.example.com");
    let bearer = format!("Bearer {token}");
    let headers = [
        (":method", method),
        (":path", path),
        (":authority", host),
        ("authorization", &bearer),
    ];
    let http = attribute_context::HttpRequest {
        method: method.into(),
        path: path.into(),
        host: host.into(),
        headers: headers
            .into_iter()
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
        ..Default::default()
    };
    let request = Some(attribute_context::Request {
        http: Some(http),
        ..Default::default()
    });
    let request = auth::CheckRequest {
        attributes: Some(auth::AttributeContext {
            request,
            ..Default::default()
        }),
    };
    connection
        .call("/envoy.service.auth.v3.Authorization/Check", &request)
        .await
}
