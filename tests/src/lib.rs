//! The harness of the end-to-end tests: real processes on loopback, clients for them, and faults to
//! put between them.
//!
//! Whatever it starts ends when it is dropped, and a failing test prints the logs of its processes.
//! Tests run on one thread with their proxies, so nothing here blocks for long.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a panic is how a test fails"
)]

mod api;
mod authority;
pub mod backend;
mod binaries;
pub mod browser;
mod certificates;
mod collector;
pub mod countries;
pub mod dpop;
pub mod faults;
mod fronted;
mod gateway;
pub mod http;
pub mod inbox;
pub mod jwt;
mod keys;
mod mock;
pub mod own_key;
mod process;
mod proxy;
mod replicas;
mod scrape;
mod server;
mod sidecar;
mod stand_in;
pub mod tools;
mod wait;
mod watcher;
mod way_in;

pub use api::{Api, Verdict, channel, claims, login, refusal, seconds};
pub use authority::{Authority, AuthorityBuilder, ISSUER};
pub use binaries::{authority_command, command, example_command, sidecar_command};
pub use certificates::Certificates;
pub use collector::{Collector, Span};
pub use countersign_test_servers::{PgBouncer, Port, Postgres, Redis, WrongClock};
pub use fronted::{Fronted, Socket};
pub use gateway::{Gateway, GatewayKind};
pub use mock::Mock;
pub use process::{Output, Process, run};
pub use proxy::Proxy;
pub use replicas::{Replicas, Sql, Stores, ask_redis, switch_over};
pub use rustix::process::Signal;
pub use scrape::Scrape;
pub use server::Server;
pub use sidecar::{Sidecar, SidecarBuilder};
pub use stand_in::{Peer, StandIn};
pub use wait::{PATIENCE, eventually, in_time, until};
pub use watcher::{Progress, Watcher};
pub use way_in::WayIn;

/// The audience of logins and sidecars that name none.
pub const AUDIENCE: &str = "api";

/// A clock that stands at a whole second until the test moves it.
pub fn frozen_clock() -> countersign_shared::clock::Clock {
    use countersign_shared::clock::{Clock, Time};
    Clock::frozen(Time::from_seconds(1_800_000_000))
}
