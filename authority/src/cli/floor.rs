//! `countersign lower-floor`.

use super::output;
use super::remote::{Link, Why};
use countersign_proto::v1::{self as pb, status_service_client::StatusServiceClient};
use std::process::ExitCode;

/// Make new tokens work again after the store's clock was ahead. Every earlier access token is
/// refused, and so are new ones by sidecars of the release 9998b63
#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    why: Why,
    #[command(flatten)]
    link: Link,
}

pub async fn run(Flags { why, link }: Flags) -> anyhow::Result<ExitCode> {
    let mut service = StatusServiceClient::new(link.connect().await?);
    let reply = service
        .lower_floor(pb::LowerFloorRequest {
            reason: why.reason(),
        })
        .await?
        .into_inner();
    let shown = serde_json::json!({"revision": reply.revision, "earlier_floor": output::time(reply.earlier_floor)});
    output::record(&link, &shown)
}
