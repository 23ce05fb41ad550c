//! Countersign's authority: it issues, rotates and revokes tokens, and feeds keys and revocations to sidecars.
//!
//! A request goes one way: `grpc` and `http` convert it, `domain` reads the state and asks `rules` for a plan, and
//! `store` applies the plan atomically or reports a conflict.

mod accounts;
mod caller;
pub mod cli;
mod config;
mod data_dir;
mod domain;
mod fetch;
mod grpc;
mod http;
mod limiter;
mod metrics;
mod model;
mod rules;
mod secrets;
mod server;
mod settings;
mod shared_read;
mod store;
mod stores;

pub use server::Authority;
pub use settings::Settings;
