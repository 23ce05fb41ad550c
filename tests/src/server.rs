//! What an authority and a sidecar have in common: two ports, a directory, and a life that a test
//! can interrupt.

use crate::{Port, Process, Scrape, eventually, http, in_time};
use countersign_shared::listen::Address;
use rustix::process::Signal;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{ffi::OsString, net::SocketAddr};
use tempfile::TempDir;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

/// One of our programs. Its addresses and files outlast restarts.
pub struct Server {
    /// Every run so far, the latest last, kept for their logs.
    runs: Vec<Process>,
    /// Set instead when it runs inside the test, on the test's clock.
    task: Option<(DropGuard, JoinHandle<()>)>,
    grpc: Port,
    http: Port,
    dir: TempDir,
}

impl Server {
    pub(crate) fn new() -> Self {
        Self {
            runs: Vec::new(),
            task: None,
            grpc: Port::claim(),
            http: Port::claim(),
            dir: TempDir::new().unwrap(),
        }
    }

    pub(crate) fn listen_args(&self) -> Vec<OsString> {
        vec![
            format!("--grpc-listen={}", self.grpc()).into(),
            format!("--http-listen={}", self.http()).into(),
        ]
    }

    pub(crate) async fn launch(&mut self, mut command: Command) {
        self.runs.push(Process::spawn(&mut command));
        let process = self.process();
        eventually("the server to listen", async || {
            assert!(!process.has_exited(), "the server did not start");
            ["listening grpc=", r#""message":"listening""#]
                .iter()
                .any(|line| process.stderr().contains(line))
        })
        .await;
    }

    pub(crate) fn embed<F>(&mut self, serve: impl FnOnce(CancellationToken) -> F)
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let stop = CancellationToken::new();
        let serving = serve(stop.clone());
        self.task = Some((
            stop.drop_guard(),
            tokio::spawn(async { drop(serving.await) }),
        ));
    }

    pub fn grpc(&self) -> SocketAddr {
        self.grpc.address()
    }

    pub fn http(&self) -> SocketAddr {
        self.http.address()
    }

    /// The gRPC address, as `--authority` takes it.
    pub fn url(&self) -> String {
        format!("http://{}", self.grpc())
    }

    /// A directory that is removed with the server.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Writes a file into [`Self::dir`].
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.dir().join(name);
        std::fs::write(&path, contents).unwrap();
        path
    }

    pub async fn get(&self, path: &str) -> http::Reply {
        http::Connection::open(&Address::Tcp(self.http()))
            .await
            .get(path, &[])
            .await
    }

    /// A connection to the port of `--metrics-listen`, which the log names.
    pub async fn metrics_port(&self) -> http::Connection {
        let log = self
            .runs
            .last()
            .expect("a server that runs as a process")
            .stderr();
        let (_, named) = log
            .split_once(" metrics=")
            .or(log.split_once(r#""metrics":""#))
            .expect("--metrics-listen");
        let address = named.split([' ', '"', '\n']).next().unwrap();
        http::Connection::open(&Address::Tcp(address.parse().unwrap())).await
    }

    pub async fn scrape(&self) -> Scrape {
        let reply = self.metrics_port().await.get("/metrics", &[]).await;
        assert!(
            reply.status == 200 && reply.header("content-type").starts_with("text/plain"),
            "{reply:?}"
        );
        Scrape { text: reply.body }
    }

    /// Waits for `/readyz`.
    pub async fn ready(&self) {
        eventually("/readyz", async || self.get("/readyz").await.status == 200).await;
    }

    /// Waits for `/readyz` to give a reason that has these words.
    pub async fn unready_for(&self, words: &str) {
        eventually(&format!("/readyz to say {words:?}"), async || {
            let reply = self.get("/readyz").await;
            reply.status == 503 && reply.body.contains(words)
        })
        .await;
    }

    /// Waits for these words in its log.
    pub async fn logs(&self, words: &str) {
        eventually(&format!("the log to say {words:?}"), async || {
            self.log().contains(words)
        })
        .await;
    }

    /// All that it has printed, in every run.
    pub fn log(&self) -> String {
        self.runs
            .iter()
            .map(|run| run.stdout() + &run.stderr())
            .collect()
    }

    pub fn process(&mut self) -> &mut Process {
        self.runs
            .last_mut()
            .expect("a server that runs as a process")
    }

    /// `kill -9`.
    pub async fn kill(&mut self) {
        self.process().signal(Signal::KILL);
        self.process().finish().await;
    }

    /// Stops it cleanly, and fails the test if that does not go well.
    pub async fn stop(&mut self) {
        if let Some((stop, serving)) = self.task.take() {
            drop(stop);
            return in_time("the server to stop", serving).await.unwrap();
        }
        self.process().signal(Signal::TERM);
        let status = self.process().finish().await.status;
        assert!(status.success(), "SIGTERM ended it with {status}");
    }

    /// SIGSTOP, as when its machine is suspended.
    pub fn freeze(&mut self) {
        self.process().freeze();
    }

    pub fn thaw(&mut self) {
        self.process().signal(Signal::CONT);
    }
}
