//! `churn`. One call, as the plan counts them, is a session's whole life.

use crate::authority::{self, Authority};
use crate::drive::{Plan, Summary};
use crate::{grpc::Server, verify::by_verify};
use anyhow::ensure;
use countersign_proto::v1::revoke_request::Target;

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    authority: Authority,
    /// Its gRPC address, as http://HOST:PORT
    #[arg(long, value_name = "URL")]
    sidecar: http::Uri,
    #[command(flatten)]
    plan: Plan,
}

pub async fn run(flags: Flags) -> anyhow::Result<Summary> {
    let sidecar = Server {
        url: flags.sidecar,
        authorization: None,
    }
    .connect()
    .await?;
    let life = async |connection: &mut _, number: usize| {
        let mut sidecar = sidecar.clone();
        let first = authority::issue(connection, "default").await?;
        ensure!(
            by_verify(&mut sidecar, &first.access_token).await?,
            "an issued token was refused"
        );
        let next = authority::refresh(connection, first.refresh_token).await?;
        ensure!(
            by_verify(&mut sidecar, &next.access_token).await?,
            "a refreshed token was refused"
        );
        let target = match number % 3 {
            0 => Target::SessionId(next.session_id),
            1 => Target::Token(next.access_token.clone()),
            // Left to expire.
            _ => return Ok(()),
        };
        authority::revoke(connection, target, true).await?;
        ensure!(
            !by_verify(&mut sidecar, &next.access_token).await?,
            "a revoked token was accepted"
        );
        Ok(())
    };
    flags.plan.drive(&flags.authority.server()?, life).await
}
