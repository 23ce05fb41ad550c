//! `countersign session`.

use super::remote::{Link, Notice};
use super::whom::{Subject, Whom};
use super::{confirmation::Confirmation, output, token};
use countersign_proto::v1::{self as pb, session_service_client::SessionServiceClient};
use countersign_shared::{claims::Object, wire};
use serde_json::{Value, json};
use std::process::ExitCode;

/// A page of sessions with the longest fields.
const PAGE_BYTES: usize = 64 << 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the live sessions of a subject or on a device, oldest first
    #[command(group = clap::ArgGroup::new("whose").required(true).multiple(true))]
    List {
        /// A subject, or an account's address
        #[arg(long, group = "whose")]
        subject: Option<String>,
        #[arg(long, group = "whose", value_name = "ID")]
        device_id: Option<String>,
        /// Their realm [default: the caller's]
        #[arg(long, value_name = "NAME")]
        realm: Option<String>,
    },
    /// End the other sessions of this session's subject. Exits with 1 if --wait runs out
    /// unconfirmed
    RevokeOthers {
        session_id: String,
        #[command(flatten)]
        notice: Notice,
    },
    /// Replace the claims that a session's tokens carry from its next refresh on
    SetClaims {
        session_id: String,
        /// A JSON object
        #[arg(long, value_name = "JSON", value_parser = token::parse_claims)]
        claims: Object,
    },
}

pub async fn run(command: Command, link: &Link) -> anyhow::Result<ExitCode> {
    let wait = if let Command::RevokeOthers { notice, .. } = &command {
        notice.wait
    } else {
        None
    };
    let channel = link.connect_waiting(wait).await?;
    let mut service =
        SessionServiceClient::new(channel.clone()).max_decoding_message_size(PAGE_BYTES);
    match command {
        Command::List {
            subject,
            device_id,
            realm,
        } => {
            let mut sessions = Vec::new();
            let device_id = device_id.unwrap_or_default();
            for Subject { realm, id } in Whom::find(&channel, subject.unwrap_or_default(), realm)
                .await?
                .all()
            {
                let device_id = device_id.clone();
                let mut request = pb::ListSessionsRequest {
                    subject: id,
                    device_id,
                    realm,
                    page_size: 1000,
                    page_token: String::new(),
                };
                loop {
                    let page = service.list_sessions(request.clone()).await?.into_inner();
                    sessions.extend(page.sessions.into_iter().map(describe));
                    request.page_token = page.next_page_token;
                    if request.page_token.is_empty() {
                        break;
                    }
                }
            }
            let columns = [
                "session_id",
                "subject",
                "client_id",
                "device_id",
                "ip",
                "country",
                "refreshed_at",
                "expires_at",
                "user_agent",
            ];
            output::table(link, &json!({"sessions": sessions}), "sessions", &columns)
        }
        Command::RevokeOthers { session_id, notice } => {
            let request = pb::RevokeOtherSessionsRequest {
                session_id,
                reason: notice.reason(),
                wait: notice.wait(),
            };
            let reply = service.revoke_other_sessions(request).await?.into_inner();
            let ended = reply.ended;
            Confirmation::from(reply)
                .with("ended", ended)
                .report(link, wait)
        }
        Command::SetClaims { session_id, claims } => {
            let request = pb::SetSessionClaimsRequest {
                session_id,
                claims: Some(wire::from_object(claims)),
            };
            let reply = service.set_session_claims(request).await?.into_inner();
            output::record(link, &describe(reply.session.unwrap_or_default()))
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
        "country": session.country,
        "user_agent": session.user_agent,
        "claims": output::claims(session.claims),
        "created_at": output::time(session.created_at),
        "refreshed_at": output::time(session.refreshed_at),
        "expires_at": output::time(session.expires_at),
        "ends_at": output::time(session.ends_at),
    })
}
