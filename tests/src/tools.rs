//! Outside tools, which `tests/run` installs. Plain `cargo test` skips the tests that need a missing one.

use crate::command;
use std::{env, io::Write, process::Command};

/// The interpreter that has the packages of `tests/python`.
pub fn python() -> Option<Command> {
    env::var_os("COUNTERSIGN_TEST_PYTHON").filter(|path| !path.is_empty()).map(command).or_else(|| skip("Python"))
}

/// A program on the `PATH`.
pub fn find(name: &str) -> Option<Command> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).map(|dir| dir.join(name)).find(|file| file.is_file()).map(command).or_else(|| skip(name))
}

fn skip(tool: &str) -> Option<Command> {
    let forbidden = env::var_os("COUNTERSIGN_TEST_NO_SKIP").is_some_and(|value| value == "1");
    assert!(!forbidden, "{tool} is missing, and COUNTERSIGN_TEST_NO_SKIP is set");
    let thread = std::thread::current();
    let line = format!("SKIPPED {}: it needs {tool}; use tests/run\n", thread.name().unwrap_or("a test"));
    // `eprintln!` is captured, and so hidden, when a test passes.
    let _ = std::io::stderr().write_all(line.as_bytes());
    None
}
