//! Whom a request is from.

use std::net::IpAddr;

/// The user's IP address, as far as it can be believed. The edge puts it among a request's
/// extensions.
#[derive(Clone, Copy)]
pub struct Sender(pub Option<IpAddr>);
