//! `countersign subject`.

use super::remote::{Link, Notice};
use super::{confirmation::Confirmation, output};
use countersign_proto::v1::{self as pb, session_service_client::SessionServiceClient};
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// End a subject's sessions, and keep it from signing in. Exits with 1 if --wait runs out unconfirmed
    Disable {
        subject: String,
        /// Its realm [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
        #[command(flatten)]
        notice: Notice,
    },
    /// Let a subject sign in again
    Enable {
        subject: String,
        /// Its realm [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
    },
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    match command {
        Command::Disable { subject, realm, notice } => {
            let realm = realm.unwrap_or_default();
            let request = pb::DisableSubjectRequest { subject, realm, reason: notice.reason(), wait: notice.wait() };
            let mut service = SessionServiceClient::new(link.connect_waiting(notice.wait).await?);
            let reply = service.disable_subject(request).await?.into_inner();
            Confirmation::from(reply).report(link, notice.wait)
        }
        Command::Enable { subject, realm } => {
            let request = pb::EnableSubjectRequest { subject: subject.clone(), realm: realm.unwrap_or_default() };
            SessionServiceClient::new(link.connect().await?).enable_subject(request).await?;
            output::record(link, &serde_json::json!({"enabled": subject}))
        }
    }
}
