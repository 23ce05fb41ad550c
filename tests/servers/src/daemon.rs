//! A server's process and its log.

use rustix::process::{Pid, Signal, kill_process};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(90);

pub struct Daemon {
    child: Child,
    log: PathBuf,
    /// Ends it at once, with nothing saved.
    abort: Signal,
}

impl Daemon {
    pub fn spawn(command: &mut Command, log: &Path, abort: Signal) -> Self {
        let file = std::fs::File::create(log).unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Self {
            child,
            log: log.into(),
            abort,
        }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits for a line of the log.
    pub async fn says(&mut self, text: &str) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let has_exited = self.child.try_wait().unwrap().is_some();
            if self.log().contains(text) {
                return;
            }
            assert!(
                !has_exited && Instant::now() < deadline,
                "the server never said {text:?}"
            );
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub async fn succeeds(mut self) {
        loop {
            match self.child.try_wait().unwrap() {
                Some(status) => return assert!(status.success(), "{status}"),
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its id may be another process's.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.signal(self.abort);
        self.signal(Signal::CONT);
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "---- {} ----\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(30)..].join("\n")
            );
        }
    }
}
