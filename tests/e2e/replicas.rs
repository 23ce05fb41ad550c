//! Authorities on PostgreSQL and Redis, and stores on the move.

mod agreement;
mod backup;
mod connecting;
mod load;
mod log;
mod moving;
mod outages;
mod races;
mod redis;

use crate::prelude::*;

/// Long enough to look at the leases, for a `Revoke` that must not be confirmed.
const BRIEFLY: Duration = Duration::from_millis(200);

fn on_device(subject: &str, device: &str) -> pb::IssueRequest {
    pb::IssueRequest { device_id: device.into(), ..login(subject) }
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

#[track_caller]
fn assert_says(output: &str, words: &str) {
    assert!(output.contains(words), "{words:?} is not in:\n{output}");
}

/// Signs in as soon as a store that was away is back. Until then the only answer may be `UNAVAILABLE`.
async fn sign_in_once_back(api: &Api, subject: &str) -> pb::TokenPair {
    until("a login to work again", async || match api.issue(login(subject)).await {
        Ok(pair) => Some(pair),
        failed => {
            assert_eq!(refusal(failed), Reason::Unavailable);
            None
        }
    })
    .await
}

/// Revokes somebody, who must go unconfirmed because leases may have been lost. Returns the revision.
async fn revoke_unconfirmed(api: &Api) -> u64 {
    let response = api.revoke_waiting(Target::Subject("somebody".into()), BRIEFLY).await;
    let blames_the_restore = response.pending_verifiers.iter().any(|name| name.contains("restore"));
    assert!(!response.confirmed && blames_the_restore, "{response:?}");
    response.revision
}
