//! Service clients and their API keys.

mod authenticate;
mod manage;
mod recovery;

pub use manage::NewClient;
pub use recovery::recover_admin;

use crate::audit::caller::event;
use crate::model::{Client, Event, EventKind};
use crate::{rate_limit::Limiter, replica::Replica, store::Store};
use countersign_shared::clock::Clock;
use std::sync::Arc;

/// The most of a client's description that an event holds.
const DETAIL_BYTES: usize = 4096;

pub struct Clients {
    clock: Clock,
    store: Arc<dyn Store>,
    replica: Arc<Replica>,
    limiter: Arc<Limiter>,
}

impl Clients {
    pub(crate) fn new(
        clock: &Clock,
        store: &Arc<dyn Store>,
        replica: &Arc<Replica>,
        limiter: &Arc<Limiter>,
    ) -> Self {
        Self {
            clock: clock.clone(),
            store: store.clone(),
            replica: replica.clone(),
            limiter: limiter.clone(),
        }
    }
}

pub(crate) fn client_event(kind: EventKind, client: &Client) -> Event {
    let Client {
        roles,
        audiences,
        scopes,
        certificate_names,
        ..
    } = client;
    let may = serde_json::json!({"roles": roles, "audiences": audiences, "scopes": scopes, "certificate_names": certificate_names});
    let mut detail = may.to_string();
    detail.truncate(detail.floor_char_boundary(DETAIL_BYTES));
    event(kind, &client.realm)
        .target(&client.name)
        .detail(detail)
}
