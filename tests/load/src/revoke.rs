//! `revoke`.

use crate::authority::{self, Authority};
use crate::drive::{Plan, Summary};
use countersign_proto::v1::revoke_request::Target;
use countersign_shared::ids::TokenId;

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    authority: Authority,
    #[command(flatten)]
    plan: Plan,
    /// Wait for the sidecars, and fail unless all confirm
    #[arg(long)]
    wait: bool,
}

pub async fn run(flags: Flags) -> anyhow::Result<Summary> {
    let call = async |connection: &mut _, _| {
        authority::revoke(
            connection,
            Target::TokenId(TokenId::random().to_string()),
            flags.wait,
        )
        .await
    };
    flags.plan.drive(&flags.authority.server()?, call).await
}
