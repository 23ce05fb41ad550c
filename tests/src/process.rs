//! Child processes: their output, their signals, and their end.

use crate::until;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use tempfile::NamedTempFile;

const LINES_SHOWN: usize = 60;

/// A child that is killed on drop. If the test is failing by then, its last lines are printed.
pub struct Process {
    name: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a finished program left.
#[derive(Debug)]
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a program to its end, with nothing on its standard input.
pub async fn run(command: &mut Command) -> Output {
    Process::spawn(command).finish().await
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with_input(command, Stdio::null())
    }

    pub fn spawn_with_input(command: &mut Command, input: impl Into<Stdio>) -> Self {
        // Files, unlike pipes, never fill up and stall the child.
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command
            .stdin(input)
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        let name = Path::new(command.get_program())
            .file_name()
            .unwrap()
            .to_string_lossy()
            .into_owned();
        let child = command
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        Self {
            name,
            child,
            stdout,
            stderr,
        }
    }

    pub fn stdout(&self) -> String {
        read(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        read(&self.stderr)
    }

    /// Its resident memory, in KiB.
    pub fn memory(&self) -> u64 {
        self.kib("VmRSS:")
    }

    /// The most memory that it has had resident.
    pub fn peak_mib(&self) -> u64 {
        self.kib("VmHWM:") / 1024
    }

    fn kib(&self, label: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let size = status
            .lines()
            .find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"));
        size.unwrap().trim().parse().unwrap()
    }

    /// Waits for a script that prints each step as it passes. Each gets the full patience.
    pub async fn follow(&mut self) -> Output {
        while !self.has_exited() {
            let steps = self.stdout();
            let has_moved = async || self.has_exited() || self.stdout() != steps;
            crate::eventually("the script's next step", has_moved).await;
        }
        self.finish().await
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its id may be another process's.
        assert!(!self.has_exited(), "{} has exited already", self.name);
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// SIGSTOP. Returns once every thread has stopped.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        waitid(
            WaitId::Pid(Pid::from_child(&self.child)),
            WaitIdOptions::STOPPED,
        )
        .unwrap();
    }

    /// Waits for it to exit.
    pub async fn finish(&mut self) -> Output {
        let status = until(&format!("{} to exit", self.name), async || {
            self.child.try_wait().unwrap()
        })
        .await;
        Output {
            status,
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }
}

fn read(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file).unwrap_or_default()).into_owned()
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.stdout() + &self.stderr();
            let lines: Vec<_> = output.lines().collect();
            let last = lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n");
            eprintln!(
                "---- {} (process {}) ----\n{last}",
                self.name,
                self.child.id()
            );
        }
    }
}

impl Output {
    /// Standard output, of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(
            self.status.success(),
            "{}\n{}{}",
            self.status,
            self.stdout,
            self.stderr
        );
        self.stdout
    }

    /// Standard error, of a program that must have failed, and not by a crash.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(
            matches!(self.status.code(), Some(1..100)),
            "{}\n{}{}",
            self.status,
            self.stdout,
            self.stderr
        );
        self.stderr
    }
}
