//! `countersign subject`.

use super::output;
use super::remote::{Link, Notice};
use super::whom::{Subject, Whom};
use countersign_proto::v1::{self as pb, session_service_client::SessionServiceClient};
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// End a subject's sessions, and keep it from signing in. Exits with 1 if --wait runs out
    /// unconfirmed
    Disable {
        /// A subject, or an account's address
        subject: String,
        /// Its realm [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
        #[command(flatten)]
        notice: Notice,
    },
    /// Let a subject sign in again
    Enable {
        /// A subject, or an account's address
        subject: String,
        /// Its realm [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
    },
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    match command {
        Command::Disable {
            subject,
            realm,
            notice,
        } => {
            let channel = link.connect_waiting(notice.wait).await?;
            let disable = async |Subject { realm, id }| {
                let request = pb::DisableSubjectRequest {
                    subject: id,
                    realm,
                    reason: notice.reason(),
                    wait: notice.wait(),
                };
                Ok(SessionServiceClient::new(channel.clone())
                    .disable_subject(request)
                    .await?
                    .into_inner()
                    .into())
            };
            let whom = Whom::find(&channel, subject, realm).await?;
            whom.sign_out(&channel, disable)
                .await?
                .report(link, notice.wait)
        }
        Command::Enable { subject, realm } => {
            let channel = link.connect().await?;
            for Subject { realm, id } in Whom::find(&channel, subject.clone(), realm).await?.all() {
                let request = pb::EnableSubjectRequest { subject: id, realm };
                SessionServiceClient::new(channel.clone())
                    .enable_subject(request)
                    .await?;
            }
            output::record(link, &serde_json::json!({"enabled": subject}))
        }
    }
}
