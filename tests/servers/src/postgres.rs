//! PostgreSQL, with the user `countersign`, who needs no password.

use crate::{Port, daemon::Daemon, find, skip};
use rustix::process::{Signal, geteuid};
use std::os::unix::{fs::chown, process::CommandExt};
use std::path::{Path, PathBuf};
use std::{env, net::SocketAddr, process::Command};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    running: Option<Daemon>,
    programs: PathBuf,
    port: Port,
    dir: TempDir,
}

/// Debian keeps the server's programs off the `PATH`.
fn programs() -> Option<PathBuf> {
    let named = env::var_os("COUNTERSIGN_TEST_POSTGRES_BIN").filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let debian = || {
        let versions = std::fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
        versions.map(|version| version.path().join("bin")).filter(|dir| dir.join("initdb").exists()).max()
    };
    named.or_else(debian).or_else(|| Some(find("initdb")?.parent()?.into()))
}

impl Postgres {
    pub async fn start() -> Option<Self> {
        let mut postgres = Self::init().await?;
        postgres.restart().await;
        Some(postgres)
    }

    /// Makes its files, so that a test can add to them before [`Self::restart`].
    pub async fn init() -> Option<Self> {
        let programs = programs().or_else(|| skip("PostgreSQL"))?;
        let postgres = Self { running: None, programs, port: Port::claim(), dir: TempDir::new().unwrap() };
        postgres.give(postgres.dir.path());
        let mut init = postgres.command("initdb");
        init.args(["--no-sync", "--no-locale", "--encoding=UTF8", "--auth=trust", "--username=countersign"]);
        Daemon::spawn(init.arg(postgres.data_dir()), &postgres.dir.path().join("init.log"), Signal::KILL)
            .succeeds()
            .await;
        Some(postgres)
    }

    /// Starts it on the same port and files. It must not be running.
    pub async fn restart(&mut self) {
        let mut server = self.command("postgres");
        server.arg("-D").arg(self.data_dir()).args(["-h", "127.0.0.1", "-p", &self.address().port().to_string()]);
        // The machine does not crash, so what was written need not be synced. Recovery from the WAL is still real.
        server.args(["-k", "", "-c", "fsync=off", "-c", "shared_buffers=16MB"]);
        let daemon = Daemon::spawn(&mut server, &self.dir.path().join("server.log"), Signal::QUIT);
        self.running.insert(daemon).says("ready to accept connections").await;
    }

    /// Ends every process at once with no checkpoint, so that the next start recovers from the WAL.
    pub fn crash(&mut self) {
        self.running = None;
    }

    /// One of PostgreSQL's programs, such as `pg_dump`, run as the server's user.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.dir.path());
        command
    }

    /// Makes a file the server's own.
    pub fn give(&self, path: &Path) {
        if geteuid().is_root() {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn url(&self) -> String {
        Self::url_via(self.address())
    }

    /// The URL through another address, such as a proxy's.
    pub fn url_via(address: SocketAddr) -> String {
        format!("postgres://countersign@{address}/postgres")
    }
}
