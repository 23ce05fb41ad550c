//! Throwaway servers on loopback, for the store's conformance suite and the end-to-end tests alike.
//!
//! Each ends when it is dropped. Where its program is missing, `start` prints a skip and returns
//! `None`.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a panic is how a test fails"
)]

mod daemon;
mod pgbouncer;
mod port;
mod postgres;
mod redis;
mod wrong_clock;

pub use pgbouncer::PgBouncer;
pub use port::Port;
pub use postgres::Postgres;
pub use redis::Redis;
pub use wrong_clock::WrongClock;

use std::{env, io::Write, path::PathBuf};

/// A program on the `PATH`.
pub fn find(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .map(|dir| dir.join(name))
        .find(|file| file.is_file())
}

/// Says that a test is skipped for lack of `tool`, or fails it under `tests/run`.
pub fn skip<T>(tool: &str) -> Option<T> {
    let forbidden = env::var_os("COUNTERSIGN_TEST_NO_SKIP").is_some_and(|value| value == "1");
    assert!(
        !forbidden,
        "{tool} is missing, and COUNTERSIGN_TEST_NO_SKIP is set"
    );
    let thread = std::thread::current();
    let line = format!(
        "SKIPPED {}: it needs {tool}; use tests/run\n",
        thread.name().unwrap_or("a test")
    );
    // `eprintln!` is captured, and so hidden, when a test passes.
    let _ = std::io::stderr().write_all(line.as_bytes());
    None
}
