//! Service clients, and what they prove themselves with.

mod authenticate;
mod by_jwt;
mod manage;
mod new_client;
mod recovery;

pub use new_client::NewClient;
pub use recovery::recover_admin;

use crate::audit::caller::event;
use crate::model::{Client, Event, EventKind};
use crate::{
    config::Config, issuers::Issuers, rate_limit::Limiter, replica::Replica, store::Store,
};
use countersign_shared::clock::Clock;
use std::sync::Arc;

/// The most of a client's description that an event holds.
const DETAIL_BYTES: usize = 4096;

pub struct Clients {
    config: Arc<Config>,
    issuers: Arc<Issuers>,
    clock: Clock,
    store: Arc<dyn Store>,
    replica: Arc<Replica>,
    limiter: Arc<Limiter>,
}

impl Clients {
    pub(crate) fn new(
        config: &Arc<Config>,
        issuers: &Arc<Issuers>,
        clock: &Clock,
        store: &Arc<dyn Store>,
        replica: &Arc<Replica>,
        limiter: &Arc<Limiter>,
    ) -> Self {
        Self {
            config: config.clone(),
            issuers: issuers.clone(),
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
    let mut may = serde_json::json!({"roles": roles, "audiences": audiences, "scopes": scopes, "certificate_names": certificate_names});
    if !client.workloads.is_empty() {
        may["workloads"] = serde_json::json!(client.workloads);
    }
    if !client.exchange_from.is_empty() {
        may["exchange_from"] = serde_json::json!(client.exchange_from);
        may["exchange_to"] = serde_json::json!(client.exchange_to);
    }
    let mut detail = may.to_string();
    detail.truncate(detail.floor_char_boundary(DETAIL_BYTES));
    event(kind, &client.realm)
        .target(&client.name)
        .detail(detail)
}
