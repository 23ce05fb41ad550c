//! `countersign audit`.

use super::{output, remote::Link};
use anyhow::anyhow;
use countersign_proto::v1::{self as pb, audit_service_client::AuditServiceClient};
use countersign_shared::clock::{Clock, Time, millis};
use countersign_shared::{settings, text::printable};
use serde_json::{Value, json};
use std::{process::ExitCode, time::Duration};

/// Three missed heartbeats.
const SILENCE: Duration = Duration::from_secs(45);

/// Print the audit trail, oldest first, an event to a line
#[derive(clap::Args)]
pub struct Flags {
    /// Keep printing events as they happen, from now unless --since or --after says otherwise
    #[arg(long, short)]
    follow: bool,
    /// Events from this long ago, like 2h, or from this time, like 2030-01-31T08:00:00Z
    #[arg(long, value_name = "WHEN", value_parser = since)]
    since: Option<Time>,
    /// Events whose sequence is above this
    #[arg(long, value_name = "SEQUENCE")]
    after: Option<u64>,
    /// Events of these kinds, like reuse,revocation
    #[arg(long, value_delimiter = ',', value_name = "KIND")]
    kind: Vec<String>,
    /// Leave out issue, refresh and exchange, which makes a search much quicker
    #[arg(long)]
    security_only: bool,
    /// Events about this subject
    #[arg(long)]
    subject: Option<String>,
    /// Events about this session
    #[arg(long, value_name = "ID")]
    session_id: Option<String>,
    /// Events that this service client caused
    #[arg(long, value_name = "NAME")]
    caller: Option<String>,
    /// Events of this realm [default: all of the caller's]
    #[arg(long, value_name = "NAME")]
    realm: Option<String>,
    #[command(flatten)]
    link: Link,
}

fn since(text: &str) -> Result<Time, &'static str> {
    let midnight = || humantime::parse_rfc3339_weak(&format!("{text}T00:00:00"));
    let absolute = || {
        humantime::parse_rfc3339_weak(text)
            .or_else(|_| midnight())
            .ok()?
            .duration_since(std::time::UNIX_EPOCH)
            .ok()
    };
    let ago = settings::parse_duration(text)
        .ok()
        .map(|ago| Clock::system().now() - ago);
    ago.or_else(|| absolute().map(|time| Time(millis(time))))
        .ok_or(
            "must be a duration like 2h, or a time in UTC like 2030-01-31 or 2030-01-31T08:00:00Z",
        )
}

pub async fn run(flags: Flags) -> anyhow::Result<ExitCode> {
    let Flags {
        follow,
        since,
        after,
        kind,
        security_only,
        subject,
        session_id,
        caller,
        realm,
        link,
    } = flags;
    let [subject, session_id, caller, realm] =
        [subject, session_id, caller, realm].map(Option::unwrap_or_default);
    let since = since.map(Into::into);
    let filter = Some(pb::AuditFilter {
        kinds: kind,
        realm,
        caller,
        subject,
        session_id,
        since,
        security_only,
    });
    let mut service = AuditServiceClient::new(link.connect().await?);
    if follow {
        let mut stream = service
            .follow_events(pb::FollowEventsRequest { filter, after })
            .await?
            .into_inner();
        let mut position = after;
        let cause = loop {
            match tokio::time::timeout(SILENCE, stream.message()).await {
                Ok(Ok(Some(message))) => {
                    if position.replace(message.position).is_none() {
                        eprintln!("following from sequence {}", message.position);
                    }
                    if !print(&link, message.events)? {
                        return Ok(ExitCode::SUCCESS);
                    }
                }
                Ok(Err(status)) => break status.message().to_owned(),
                Ok(Ok(None)) | Err(_) => break "the authority has gone silent".into(),
            }
        };
        let advice = position
            .map(|position| format!("; go on with --after {position}"))
            .unwrap_or_default();
        return Err(anyhow!("{cause}{advice}"));
    }
    let mut request = pb::ListEventsRequest {
        filter,
        page_size: 1000,
        page_token: String::new(),
        after: after.unwrap_or(0),
    };
    loop {
        let page = service.list_events(request.clone()).await?.into_inner();
        if !print(&link, page.events)? || page.next_page_token.is_empty() {
            return Ok(ExitCode::SUCCESS);
        }
        request.page_token = page.next_page_token;
    }
}

/// Returns whether anyone is still reading.
fn print(link: &Link, events: Vec<pb::AuditEvent>) -> anyhow::Result<bool> {
    let line = |event| {
        if link.json {
            output::harmless(&describe(event).to_string())
        } else {
            sentence(&describe(event))
        }
    };
    output::write(
        events
            .into_iter()
            .map(|event| line(event) + "\n")
            .collect::<String>()
            .as_bytes(),
    )
}

fn describe(event: pb::AuditEvent) -> Value {
    json!({
        "sequence": event.sequence,
        "time": output::time(event.time),
        "kind": event.kind,
        "realm": event.realm,
        "caller": event.caller,
        "peer": event.peer,
        "subject": event.subject,
        "session_id": event.session_id,
        "target": event.target,
        "reason": event.reason,
        "detail": event.detail,
        "ip": event.ip,
        "country": event.country,
        "device_id": event.device_id,
        "user_agent": event.user_agent,
    })
}

/// A value that could pass for more fields than one is quoted.
fn sentence(event: &Value) -> String {
    let is_plain = |text: &str| {
        text.bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte))
    };
    let word = |(name, value): (&String, &Value)| match (name.as_str(), value.as_str()) {
        (_, None) => Some(value.to_string()),
        (_, Some("")) => None,
        ("time" | "kind", Some(text)) => Some(printable(text)),
        (_, Some(text)) if is_plain(text) => Some(format!("{name}={text}")),
        (_, Some(_)) => Some(format!("{name}={}", output::harmless(&value.to_string()))),
    };
    event
        .as_object()
        .into_iter()
        .flatten()
        .filter_map(word)
        .collect::<Vec<_>>()
        .join(" ")
}
