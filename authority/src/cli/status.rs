//! `countersign status`.

use super::{key, output, remote::Link, verifier};
use countersign_proto::v1::{
    self as pb, key_service_client::KeyServiceClient, status_service_client::StatusServiceClient,
};
use countersign_shared::text::printable;
use serde_json::{Value, json};
use std::process::ExitCode;

/// The most rows of each list that fit on a screen.
const ROWS: usize = 10;

/// Show the stores, keys and sidecars. Exits with 1 if the authority is not ready
#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    link: Link,
}

pub async fn run(Flags { link }: Flags) -> anyhow::Result<ExitCode> {
    let channel = link.connect().await?;
    let status = StatusServiceClient::new(channel.clone())
        .get_status(pb::GetStatusRequest {})
        .await?
        .into_inner();
    let mut keys =
        KeyServiceClient::new(channel.clone()).max_decoding_message_size(key::REPLY_BYTES);
    let (keys, verifiers) = tokio::join!(
        keys.list_keys(pb::ListKeysRequest {}),
        verifier::list(channel)
    );

    let store = |store: &pb::StoreStatus| json!({"store": store.name, "available": store.available, "holds": store.holds});
    let is_ready = status.troubles.is_empty();
    let mut shown = json!({
        "version": status.version,
        "issuer": status.issuer,
        "revision": status.revision,
        "ready": is_ready,
        "troubles": status.troubles,
        "unconfirmed_until": output::time(status.unconfirmed_until),
        "stores": status.stores.iter().map(store).collect::<Vec<_>>(),
    });
    // These two need the store, and the rest is most wanted when that is down.
    let keys = keys.map(|reply| {
        reply
            .into_inner()
            .keys
            .into_iter()
            .map(key::describe)
            .collect()
    });
    for (name, list) in [
        ("keys", keys),
        (
            "verifiers",
            verifiers.map(|mut all| all["verifiers"].take()),
        ),
    ] {
        match list {
            Ok(list) => shown[name] = list,
            Err(refusal) => shown[format!("{name}_error")] = refusal.message().into(),
        }
    }
    if link.json {
        return output::verdict(is_ready, output::json(&shown));
    }

    let state = if is_ready {
        "ready".into()
    } else {
        format!("NOT READY: {}", status.troubles.join("; "))
    };
    let title = format!(
        "countersign {} at {}, revision {}: {state}",
        status.version, status.issuer, status.revision
    );
    let unconfirmed = shown["unconfirmed_until"].as_str().map(|until| {
        format!("No revocation is confirmed, and no key rotated, until {until}: the store may have lost leases.\n")
    });
    let sections = [
        printable(&title) + "\n" + &unconfirmed.unwrap_or_default(),
        section(
            &shown,
            "stores",
            |row| row["available"] == false,
            &["store", "available", "holds"],
        ),
        section(
            &shown,
            "keys",
            |row| row["state"] == "active" || row["state"] == "pending",
            &["kid", "algorithm", "audience", "state", "activated_at"],
        ),
        section(
            &shown,
            "verifiers",
            |row| row["current"] == false,
            &[
                "name",
                "audiences",
                "acked_revision",
                "current",
                "lease_expires_at",
            ],
        ),
    ];
    output::verdict(is_ready, output::print(sections.join("\n")))
}

/// The rows that `matter` come first.
fn section(shown: &Value, name: &str, matter: impl Fn(&Value) -> bool, columns: &[&str]) -> String {
    let Some(mut rows) = shown[name].as_array().cloned() else {
        return format!(
            "{name}: {}\n",
            printable(shown[format!("{name}_error")].as_str().unwrap_or_default())
        );
    };
    rows.sort_by_key(|row| !matter(row));
    let more = rows.split_off(rows.len().min(ROWS)).len();
    output::rows(&rows, name, columns)
        + &if more > 0 {
            format!("and {more} more; --json lists all\n")
        } else {
            String::new()
        }
}
