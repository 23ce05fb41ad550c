//! Authorities on PostgreSQL and Redis, and stores on the move.

mod agreement;
mod backup;
mod connecting;
mod dropped;
mod load;
mod locks;
mod log;
mod moving;
mod outages;
mod pooler;
mod races;
mod redis;
mod switchover;

use crate::prelude::*;

fn on_device(subject: &str, device: &str) -> pb::IssueRequest {
    pb::IssueRequest {
        device_id: device.into(),
        ..login(subject)
    }
}

fn session_of(pair: &pb::TokenPair) -> Target {
    Target::SessionId(pair.session_id.clone())
}

/// Runs `countersign ARGS`, for the commands that work on a store and not through an authority.
async fn countersign(args: &[&str]) -> Output {
    run(authority_command().args(args)).await
}

fn text(path: impl AsRef<std::path::Path>) -> String {
    path.as_ref().to_str().unwrap().into()
}

/// Revokes somebody, who must go unconfirmed because leases may have been lost. Returns the
/// revision.
async fn revoke_unconfirmed(api: &Api) -> u64 {
    let response = api
        .revoke_waiting(Target::Subject("somebody".into()), BRIEFLY)
        .await;
    let blames_the_restore = response
        .pending_verifiers
        .iter()
        .any(|name| name.contains("restore"));
    assert!(!response.confirmed && blames_the_restore, "{response:?}");
    response.revision
}
