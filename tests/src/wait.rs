//! Waits on conditions, so that no test depends on how fast the machine is.

use std::{panic::Location, time::Duration};

/// How long anything may take. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

/// Fails the test if `future` hangs. `what` completes "gave up waiting for".
#[track_caller]
pub fn in_time<T>(what: &str, future: impl Future<Output = T>) -> impl Future<Output = T> {
    let caller = Location::caller();
    async move {
        let finished = tokio::time::timeout(PATIENCE, future).await;
        finished.unwrap_or_else(|_| panic!("{caller}: gave up waiting for {what}"))
    }
}

/// Polls until `probe` has a value.
#[track_caller]
pub fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> impl Future<Output = T> {
    in_time(what, async move {
        loop {
            match probe().await {
                Some(value) => return value,
                None => tokio::time::sleep(POLL).await,
            }
        }
    })
}

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(
    what: &str,
    mut condition: impl AsyncFnMut() -> bool,
) -> impl Future<Output = ()> {
    until(what, async move || condition().await.then_some(()))
}
