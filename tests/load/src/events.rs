//! `events`. A call of this load is a whole search, with all its pages.

use crate::authority::Authority;
use crate::drive::{Plan, Summary};
use crate::grpc::Connection;
use anyhow::ensure;
use countersign_proto::v1 as pb;

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    authority: Authority,
    #[command(flatten)]
    plan: Plan,
    #[arg(long, default_value = "")]
    subject: String,
    #[arg(long, default_value = "")]
    session: String,
    /// How many events there must be
    #[arg(long)]
    expect: usize,
}

pub async fn run(flags: Flags) -> anyhow::Result<Summary> {
    let filter = pb::AuditFilter {
        subject: flags.subject,
        session_id: flags.session,
        ..Default::default()
    };
    let call = async |connection: &mut Connection, _| {
        let mut request = pb::ListEventsRequest {
            filter: Some(filter.clone()),
            ..Default::default()
        };
        let mut found = 0;
        loop {
            let page: pb::ListEventsResponse = connection
                .call("/countersign.v1.AuditService/ListEvents", &request)
                .await?;
            found += page.events.len();
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                ensure!(found == flags.expect, "{found} events were found");
                return Ok(());
            }
        }
    };
    flags.plan.drive(&flags.authority.server()?, call).await
}
