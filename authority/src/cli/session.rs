//! `countersign session`.

use super::{output, remote::Link};
use countersign_proto::v1::{self as pb, session_service_client::SessionServiceClient};
use serde_json::{Value, json};
use std::process::ExitCode;

/// A page of sessions with the longest fields.
const PAGE_BYTES: usize = 64 << 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the live sessions of a subject or on a device, oldest first
    #[command(group = clap::ArgGroup::new("whose").required(true).multiple(true))]
    List {
        #[arg(long, group = "whose")]
        subject: Option<String>,
        #[arg(long, group = "whose", value_name = "ID")]
        device_id: Option<String>,
        /// Their realm [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
    },
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let mut service = SessionServiceClient::new(link.connect().await?).max_decoding_message_size(PAGE_BYTES);
    match command {
        Command::List { subject, device_id, realm } => {
            let mut request = pb::ListSessionsRequest {
                subject: subject.unwrap_or_default(),
                device_id: device_id.unwrap_or_default(),
                realm: realm.unwrap_or_default(),
                page_size: 1000,
                page_token: String::new(),
            };
            let mut sessions = Vec::new();
            loop {
                let page = service.list_sessions(request.clone()).await?.into_inner();
                sessions.extend(page.sessions.into_iter().map(describe));
                request.page_token = page.next_page_token;
                if request.page_token.is_empty() {
                    break;
                }
            }
            let columns =
                ["session_id", "subject", "client_id", "device_id", "ip", "refreshed_at", "expires_at", "user_agent"];
            output::table(link, &json!({"sessions": sessions}), "sessions", &columns)
        }
    }
}

fn describe(session: pb::Session) -> Value {
    json!({
        "session_id": session.session_id,
        "realm": session.realm,
        "subject": session.subject,
        "client_id": session.client_id,
        "profile": session.profile,
        "audience": session.audience,
        "scopes": session.scopes,
        "device_id": session.device_id,
        "ip": session.ip,
        "user_agent": session.user_agent,
        "created_at": output::time(session.created_at),
        "refreshed_at": output::time(session.refreshed_at),
        "expires_at": output::time(session.expires_at),
        "ends_at": output::time(session.ends_at),
    })
}
