//! Whom a request is from. The edge puts these among its extensions.

use crate::api::field;
use axum::http::{header, request::Parts};
use countersign_core::model::{Country, Origin};
use countersign_shared::reason::{Reason, Refusal};
use std::net::IpAddr;

/// The user's IP address, as far as it can be believed, and its country.
#[derive(Clone, Copy, Default)]
pub struct Sender(pub Option<IpAddr>, pub Option<Country>);

/// Marks a write from a page of another origin, where that is for its route to judge.
#[derive(Clone, Copy)]
pub struct ForeignWrite;

pub fn foreign_write() -> Refusal {
    Reason::Forbidden.because("this origin is not in `accounts.allowed_origins`")
}

pub fn ip(head: &Parts) -> Option<IpAddr> {
    head.extensions.get::<Sender>().and_then(|sender| sender.0)
}

pub fn origin(head: &Parts) -> Result<Origin, Refusal> {
    let agent = head.headers.get(header::USER_AGENT);
    let agent = agent.map(|agent| String::from_utf8_lossy(agent.as_bytes()).into_owned());
    let Sender(ip, country) = head.extensions.get().copied().unwrap_or_default();
    Ok(Origin {
        ip,
        country,
        ..field::origin(String::new(), String::new(), agent.unwrap_or_default())?
    })
}
