//! Outside tools, which `tests/run` installs. Plain `cargo test` skips the tests that need a
//! missing one.

use crate::command;
use countersign_test_servers::skip;
use std::{env, path::Path, path::PathBuf, process::Command};

/// The interpreter that has the packages of `tests/python`.
pub fn python() -> Option<Command> {
    env::var_os("COUNTERSIGN_TEST_PYTHON")
        .filter(|path| !path.is_empty())
        .map(command)
        .or_else(|| skip("Python"))
}

/// A program on the `PATH`.
pub fn find(name: &str) -> Option<Command> {
    countersign_test_servers::find(name)
        .map(command)
        .or_else(|| skip(name))
}

/// A program of `tests/gateways/requirements.txt`, or else one on the `PATH`.
pub fn gateway(name: &str) -> Option<Command> {
    let installed = env::var_os("COUNTERSIGN_TEST_GATEWAYS").map(|dir| Path::new(&dir).join(name));
    installed
        .filter(|program| program.is_file())
        .map(command)
        .or_else(|| find(name))
}

/// Node, if the packages of `tests/node` are installed.
pub fn node_with_packages() -> Option<Command> {
    let packages = Path::new(env!("CARGO_MANIFEST_DIR")).join("node/node_modules");
    if packages.is_dir() {
        find("node")
    } else {
        skip("the packages of tests/node")
    }
}

/// Apache, and the directory of its modules, among which is `mod_auth_openidc`.
pub fn apache() -> Option<(Command, PathBuf)> {
    let modules = env::var_os("COUNTERSIGN_TEST_APACHE_MODULES").or_else(|| skip("Apache"))?;
    Some((find("apache2")?, modules.into()))
}

/// SoftHSM's tool, and the path of its PKCS #11 library.
pub fn softhsm() -> Option<(Command, String)> {
    let module = env::var("COUNTERSIGN_TEST_SOFTHSM").ok();
    let module = module.or_else(|| skip("SoftHSM"))?;
    Some((find("softhsm2-util")?, module))
}

/// The directory that has the programs of the latest release.
pub fn release() -> Option<PathBuf> {
    env::var_os("COUNTERSIGN_TEST_RELEASE")
        .map(PathBuf::from)
        .or_else(|| skip("the programs of the latest release"))
}
