//! Builds the two programs, which Cargo does not do for the tests of another package.

use serde_json::Value;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

/// What Cargo sets for a running test. Build scripts watch some of these, so passing them on would
/// cause a rebuild.
const SET_BY_CARGO: &[&str] = &[
    "CARGO_PKG_",
    "CARGO_MANIFEST_",
    "CARGO_CRATE_",
    "CARGO_BIN_",
    "OUT_DIR",
];

static BUILT: LazyLock<HashMap<String, PathBuf>> = LazyLock::new(build);

/// `countersign`, with no arguments yet.
pub fn authority_command() -> Command {
    command(&BUILT["countersign"])
}

/// `countersign-sidecar`, with no arguments yet.
pub fn sidecar_command() -> Command {
    command(&BUILT["countersign-sidecar"])
}

/// One of the examples, with no arguments yet.
pub fn example_command(name: &str) -> Command {
    command(&BUILT[name])
}

/// Any program, run from the repository's root. The developer's settings and HTTP proxies do not
/// reach it.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    command.envs(["no_proxy", "NO_PROXY"].map(|name| (name, "127.0.0.1,localhost")));
    remove_variables(&mut command, &["COUNTERSIGN_", "OTEL_"]);
    command
}

fn remove_variables(command: &mut Command, prefixes: &[&str]) {
    for (name, _) in std::env::vars_os() {
        if prefixes
            .iter()
            .any(|prefix| name.to_string_lossy().starts_with(prefix))
        {
            command.env_remove(name);
        }
    }
}

fn build() -> HashMap<String, PathBuf> {
    // A test runs as <target>/<profile>/deps/<name>.
    let test = std::env::current_exe().unwrap();
    let profile_dir = test.ancestors().nth(2).unwrap();
    let profile = profile_dir.file_name().unwrap();

    let mut cargo = command(std::env::var_os("CARGO").unwrap_or_else(|| env!("CARGO").into()));
    remove_variables(&mut cargo, SET_BY_CARGO);
    cargo.args([
        "build",
        "--workspace",
        "--bins",
        "--examples",
        "--message-format=json-render-diagnostics",
    ]);
    cargo.arg("--profile").arg(if profile == "debug" {
        OsStr::new("dev")
    } else {
        profile
    });
    cargo.arg("--target-dir").arg(profile_dir.parent().unwrap());
    let output = cargo.output().expect("cargo runs");
    assert!(
        output.status.success(),
        "the programs do not build:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );

    let executable = |line: &str| {
        let message: Value = serde_json::from_str(line).ok()?;
        Some((
            message["target"]["name"].as_str()?.into(),
            message["executable"].as_str()?.into(),
        ))
    };
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(executable)
        .collect()
}
