//! Redis, as a master, a replica or a Sentinel. It saves nothing unless it is told to.

use crate::{Port, daemon::Daemon, find, skip};
use rustix::process::Signal;
use std::path::{Path, PathBuf};
use std::{net::SocketAddr, process::Command};
use tempfile::TempDir;

pub struct Redis {
    running: Option<Daemon>,
    program: PathBuf,
    is_sentinel: bool,
    port: Port,
    dir: TempDir,
}

impl Redis {
    pub async fn start() -> Option<Self> {
        Self::with("").await
    }

    /// With more lines of configuration, in which `{port}` stands for its port. `sentinel` lines
    /// make it a Sentinel.
    pub async fn with(config: &str) -> Option<Self> {
        let program = find("redis-server").or_else(|| skip("Redis"))?;
        let is_sentinel = config.contains("sentinel monitor");
        let mut redis = Self {
            running: None,
            program,
            is_sentinel,
            port: Port::claim(),
            dir: TempDir::new().unwrap(),
        };
        let own = if is_sentinel {
            ""
        } else {
            "save \"\"\nrepl-diskless-sync-delay 0\n"
        };
        let config = format!("bind 127.0.0.1\nport {{port}}\n{own}{config}\n");
        std::fs::write(
            redis.dir().join("redis.conf"),
            config.replace("{port}", &redis.address().port().to_string()),
        )
        .unwrap();
        redis.restart().await;
        Some(redis)
    }

    /// Starts it on the same port and files. It must not be running.
    pub async fn restart(&mut self) {
        let mut server = Command::new(&self.program);
        server
            .current_dir(self.dir())
            .arg(self.dir().join("redis.conf"))
            .args(self.is_sentinel.then_some("--sentinel"));
        let daemon = Daemon::spawn(&mut server, &self.dir().join("server.log"), Signal::KILL);
        self.running
            .insert(daemon)
            .says(if self.is_sentinel {
                "+monitor"
            } else {
                "Ready to accept connections"
            })
            .await;
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.running = None;
    }

    pub fn signal(&mut self, signal: Signal) {
        self.running
            .as_mut()
            .expect("a running server")
            .signal(signal);
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }
}
