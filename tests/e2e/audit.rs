//! The audit trail.

mod cli;
mod keeping;
mod kinds;
mod reading;

use crate::prelude::*;
use countersign_shared::listen::Address;

fn of_kinds(kinds: &[&str]) -> pb::AuditFilter {
    pb::AuditFilter {
        kinds: kinds.iter().map(ToString::to_string).collect(),
        ..Default::default()
    }
}

async fn stored(api: &Api, kind: &str) -> Vec<pb::AuditEvent> {
    api.events(of_kinds(&[kind])).await.unwrap()
}

fn subjects(events: &[pb::AuditEvent]) -> Vec<&str> {
    events.iter().map(|event| event.subject.as_str()).collect()
}

async fn revoke_subject(api: &Api, subject: &str) {
    api.revoke(Target::Subject(subject.into())).await.unwrap();
}

/// Runs a command whose words hold no spaces, with `--json`.
pub async fn script(authority: &Authority, line: &str) -> Value {
    let words: Vec<_> = line.split(' ').chain(["--json"]).collect();
    serde_json::from_str(&authority.cli(&words).await.success()).unwrap()
}

/// Calls an account route, with a bearer token unless it is empty.
pub async fn account(authority: &Authority, route: &str, token: &str, body: Value) -> http::Reply {
    let (bearer, path) = (format!("Bearer {token}"), format!("/api/auth{route}"));
    let headers = [("user-agent", "Lynx"), ("authorization", &bearer)];
    let mut connection = http::Connection::open(&Address::Tcp(authority.http())).await;
    connection
        .send(
            "POST",
            &path,
            &headers[..if token.is_empty() { 1 } else { 2 }],
            &body.to_string(),
        )
        .await
}
