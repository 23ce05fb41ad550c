//! PgBouncer in transaction mode, with few server connections, so that its clients share them.

use crate::{Port, Postgres, daemon::Daemon, find, skip};
use rustix::process::{Signal, geteuid};
use std::net::SocketAddr;
use tempfile::TempDir;

pub struct PgBouncer {
    _running: Daemon,
    port: Port,
    _dir: TempDir,
}

impl PgBouncer {
    pub async fn before(postgres: &Postgres) -> Option<Self> {
        let program = find("pgbouncer").or_else(|| skip("PgBouncer"))?;
        let port = Port::claim();
        let dir = TempDir::new().unwrap();
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=countersign\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = any\npool_mode = transaction\ndefault_pool_size = 5\n",
            postgres.address().port(),
            port.address().port(),
        );
        let file = dir.path().join("pgbouncer.ini");
        std::fs::write(&file, config).unwrap();
        let mut command = std::process::Command::new(program);
        if geteuid().is_root() {
            command.args(["--user", "nobody"]);
        }
        let log = dir.path().join("log");
        let mut running = Daemon::spawn(command.arg(file), &log, Signal::KILL);
        running.says("process up").await;
        Some(Self {
            _running: running,
            port,
            _dir: dir,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn url(&self) -> String {
        Postgres::url_via(self.address())
    }
}
