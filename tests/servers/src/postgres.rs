//! PostgreSQL, with the user `countersign`, who needs no password.

use crate::{Port, WrongClock, daemon::Daemon, find, skip};
use rustix::process::{Signal, geteuid};
use std::os::unix::{fs::chown, process::CommandExt};
use std::path::{Path, PathBuf};
use std::{env, net::SocketAddr, process::Command, time::Duration};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    running: Option<Daemon>,
    programs: PathBuf,
    port: Port,
    variables: Vec<(String, String)>,
    dir: TempDir,
}

/// Debian keeps the server's programs off the `PATH`.
fn programs() -> Option<PathBuf> {
    let named = env::var_os("COUNTERSIGN_TEST_POSTGRES_BIN")
        .filter(|dir| !dir.is_empty())
        .map(PathBuf::from);
    let debian = || {
        let versions = std::fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
        versions
            .map(|version| version.path().join("bin"))
            .filter(|dir| dir.join("initdb").exists())
            .max()
    };
    named
        .or_else(debian)
        .or_else(|| Some(find("initdb")?.parent()?.into()))
}

impl Postgres {
    pub async fn start() -> Option<Self> {
        let mut postgres = Self::init().await?;
        postgres.restart().await;
        Some(postgres)
    }

    /// Makes its files, so that a test can add to them before [`Self::restart`].
    pub async fn init() -> Option<Self> {
        let postgres = Self::empty(programs().or_else(|| skip("PostgreSQL"))?);
        let mut init = postgres.command("initdb");
        init.args([
            "--no-sync",
            "--no-locale",
            "--encoding=UTF8",
            "--auth=trust",
            "--username=countersign",
        ]);
        Daemon::spawn(
            init.arg(postgres.data_dir()),
            &postgres.dir.path().join("init.log"),
            Signal::KILL,
        )
        .succeeds()
        .await;
        Some(postgres)
    }

    fn empty(programs: PathBuf) -> Self {
        let dir = TempDir::new().unwrap();
        let postgres = Self {
            running: None,
            programs,
            port: Port::claim(),
            variables: Vec::new(),
            dir,
        };
        postgres.give(postgres.dir.path());
        postgres
    }

    pub async fn on_clock(clock: &WrongClock) -> Option<Self> {
        let mut postgres = Self {
            variables: clock.variables(),
            ..Self::init().await?
        };
        postgres.restart().await;
        Some(postgres)
    }

    /// A standby of this server, on the same clock, which applies each commit `lag` late.
    pub async fn standby(&self, lag: Duration) -> Self {
        let mut standby = Self {
            variables: self.variables.clone(),
            ..Self::empty(self.programs.clone())
        };
        let mut copy = standby.command("pg_basebackup");
        copy.args([
            "--no-sync",
            "--checkpoint=fast",
            "--dbname",
            &self.url(),
            "--pgdata",
        ])
        .arg(standby.data_dir());
        Daemon::spawn(
            &mut copy,
            &standby.dir.path().join("copy.log"),
            Signal::KILL,
        )
        .succeeds()
        .await;
        standby.follow(self, lag).await;
        standby
    }

    /// Starts it as a standby of `primary`. It must not be running.
    pub async fn follow(&mut self, primary: &Self, lag: Duration) {
        let settings = format!(
            "primary_conninfo = '{}'\nrecovery_min_apply_delay = {}\n",
            primary.url(),
            lag.as_millis()
        );
        for (name, text) in [
            ("postgresql.auto.conf", settings.as_str()),
            ("standby.signal", ""),
        ] {
            std::fs::write(self.data_dir().join(name), text).unwrap();
            self.give(&self.data_dir().join(name));
        }
        self.restart().await;
    }

    /// Makes a standby a primary, with all that it has received.
    pub async fn promote(&mut self) {
        let mut promote = self.command("pg_ctl");
        promote
            .args(["promote", "--no-wait", "--pgdata"])
            .arg(self.data_dir());
        Daemon::spawn(
            &mut promote,
            &self.dir.path().join("promote.log"),
            Signal::KILL,
        )
        .succeeds()
        .await;
        self.running
            .as_mut()
            .expect("a running server")
            .says("ready to accept connections")
            .await;
    }

    /// Shuts it down cleanly. A standby that is streaming gets every commit first.
    pub async fn stop(&mut self) {
        let mut running = self.running.take().expect("a running server");
        running.signal(Signal::INT);
        running.succeeds().await;
    }

    /// Starts it on the same port and files. It must not be running.
    pub async fn restart(&mut self) {
        let mut server = self.command("postgres");
        server.arg("-D").arg(self.data_dir()).args([
            "-h",
            "127.0.0.1",
            "-p",
            &self.address().port().to_string(),
        ]);
        // The machine does not crash, so what was written need not be synced. Recovery from the WAL
        // is still real.
        server.args(["-k", "", "-c", "fsync=off", "-c", "shared_buffers=16MB"]);
        server.args([
            "-c",
            "wal_keep_size=128MB",
            "-c",
            "wal_retrieve_retry_interval=100ms",
        ]);
        server.envs(self.variables.clone());
        let daemon = Daemon::spawn(
            &mut server,
            &self.dir.path().join("server.log"),
            Signal::QUIT,
        );
        self.running.insert(daemon).says("ready to accept").await;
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

    /// What it has logged since it was last started.
    pub fn log(&self) -> String {
        self.running.as_ref().expect("a running server").log()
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
        Self::url_of_several(&[address])
    }

    pub fn url_of_several(addresses: &[SocketAddr]) -> String {
        let hosts: Vec<_> = addresses.iter().map(ToString::to_string).collect();
        format!("postgres://countersign@{}/postgres", hosts.join(","))
    }
}
