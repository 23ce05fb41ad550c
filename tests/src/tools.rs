//! Outside tools, which `tests/run` installs. Plain `cargo test` skips the tests that need a missing one.

use crate::command;
use countersign_test_servers::skip;
use std::{env, process::Command};

/// The interpreter that has the packages of `tests/python`.
pub fn python() -> Option<Command> {
    env::var_os("COUNTERSIGN_TEST_PYTHON").filter(|path| !path.is_empty()).map(command).or_else(|| skip("Python"))
}

/// A program on the `PATH`.
pub fn find(name: &str) -> Option<Command> {
    countersign_test_servers::find(name).map(command).or_else(|| skip(name))
}
