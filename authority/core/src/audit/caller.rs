//! Who made the call that a task is serving, so that no event can be written without it.

use crate::model::{Client, Event, EventKind};
use std::{cell::OnceCell, net::IpAddr, sync::Arc};

struct Caller {
    peer: Option<IpAddr>,
    client: OnceCell<Arc<Client>>,
}

tokio::task_local!(static CALLER: Caller);

/// Runs a call that came from `peer`.
pub fn scope<F: Future>(peer: Option<IpAddr>, call: F) -> impl Future<Output = F::Output> {
    CALLER.scope(
        Caller {
            peer: peer.map(|ip| ip.to_canonical()),
            client: OnceCell::new(),
        },
        call,
    )
}

/// Records that the call has proved to be this client's.
pub fn identified(client: &Arc<Client>) {
    let _ = CALLER.try_with(|caller| caller.client.set(client.clone()));
}

/// An event of the current call's. Outside a call, it is the authority's own.
pub fn event(kind: EventKind, realm: &str) -> Event {
    let known = CALLER.try_with(|caller| {
        (
            caller.client.get().map(|client| client.name.clone()),
            caller.peer,
        )
    });
    let (name, peer) = known.unwrap_or_default();
    Event {
        kind: kind.as_str().into(),
        realm: realm.into(),
        caller: name.unwrap_or_default(),
        peer,
        ..Event::default()
    }
}
