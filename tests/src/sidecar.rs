//! A sidecar under test.

use crate::{AUDIENCE, Authority, Server, Verdict, channel, eventually, http, sidecar_command};
use clap::Parser;
use countersign_proto::v1::{self as pb, verifier_service_client::VerifierServiceClient};
use countersign_shared::{clock::Clock, listen::Address};
use std::ffi::OsString;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;
use tonic::Status;

#[derive(Clone)]
pub struct SidecarBuilder {
    authorities: Vec<String>,
    key: Option<String>,
    audience: String,
    args: Vec<OsString>,
    env: Vec<(String, String)>,
    clock: Option<Clock>,
    program: Option<PathBuf>,
}

impl SidecarBuilder {
    pub fn new(authority_url: impl Into<String>, key: impl Into<String>) -> Self {
        let authorities = vec![authority_url.into()];
        Self {
            authorities,
            key: Some(key.into()),
            audience: AUDIENCE.into(),
            args: Vec::new(),
            env: Vec::new(),
            clock: None,
            program: None,
        }
    }

    /// Reaches the authority at these addresses instead, such as those of proxies.
    pub fn via(mut self, urls: impl IntoIterator<Item = String>) -> Self {
        self.authorities = urls.into_iter().collect();
        self
    }

    pub fn key(mut self, key: &str) -> Self {
        self.key = Some(key.into());
        self
    }

    /// For one whose flags name something else in the key's place.
    pub fn keyless(mut self) -> Self {
        self.key = None;
        self
    }

    /// Names, separated by commas.
    pub fn audience(mut self, audience: &str) -> Self {
        self.audience = audience.into();
        self
    }

    pub fn flag(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.args.extend([name.into(), value.into()]);
        self
    }

    /// Adds to the environment of its process.
    pub fn env(mut self, variables: &[(&str, &str)]) -> Self {
        self.env.extend(
            variables
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_string())),
        );
        self
    }

    /// Runs the program of the release in this directory.
    pub fn released(mut self, dir: &Path) -> Self {
        self.program = Some(dir.join("countersign-sidecar"));
        self
    }

    /// Serves metrics, on a free port.
    pub fn metered(self) -> Self {
        self.flag("--metrics-listen", "127.0.0.1:0")
    }

    /// Runs it inside the test, on this clock. It then takes no signals and has no log.
    pub fn clock(mut self, clock: &Clock) -> Self {
        self.clock = Some(clock.clone());
        self
    }

    /// Chooses its ports and writes its key to `api.key`, but does not start it.
    pub fn build(self) -> Sidecar {
        let server = Server::new();
        let mut args = server.listen_args();
        if let Some(key) = self.key {
            args.extend(["--api-key-file".into(), server.write("api.key", key).into()]);
        }
        args.extend(
            [
                "--authority",
                &self.authorities.join(","),
                "--audience",
                &self.audience,
            ]
            .map(Into::into),
        );
        args.extend(self.args);
        Sidecar {
            server,
            args,
            env: self.env,
            clock: self.clock,
            program: self.program,
        }
    }

    /// Starts it, without waiting for it to be ready.
    pub async fn spawn(self) -> Sidecar {
        let mut sidecar = self.build();
        sidecar.respawn().await;
        sidecar
    }

    pub async fn start(self) -> Sidecar {
        let sidecar = self.spawn().await;
        sidecar.ready().await;
        sidecar
    }
}

pub struct Sidecar {
    server: Server,
    args: Vec<OsString>,
    env: Vec<(String, String)>,
    clock: Option<Clock>,
    program: Option<PathBuf>,
}

impl Sidecar {
    /// For [`AUDIENCE`], with the admin key.
    pub fn builder(authority: &Authority) -> SidecarBuilder {
        SidecarBuilder::new(authority.url(), authority.admin_key())
    }

    /// The real program with its defaults, ready.
    pub async fn start(authority: &Authority) -> Self {
        Self::builder(authority).start().await
    }

    /// Starts it on the same ports as before, without waiting for it to be ready. It must not be
    /// running.
    pub async fn respawn(&mut self) {
        if let Some(clock) = self.clock.clone() {
            let args = ["countersign-sidecar".into()]
                .into_iter()
                .chain(self.args.clone());
            let flags = countersign_sidecar::Flags::try_parse_from(args).unwrap();
            let sidecar = countersign_sidecar::Sidecar::start(&flags, clock)
                .await
                .unwrap();
            self.server.embed(|stop| sidecar.serve(stop));
        } else {
            let command = self.command();
            self.server.launch(command).await;
        }
    }

    /// The command that starts it, for tests of a start that fails.
    pub fn command(&self) -> Command {
        let mut command = self
            .program
            .as_ref()
            .map_or_else(sidecar_command, crate::command);
        command.args(&self.args).envs(self.env.clone());
        command
    }

    pub async fn connect(&self) -> http::Connection {
        http::Connection::open(&Address::Tcp(self.http())).await
    }

    /// `GET /auth` with this bearer token.
    pub async fn auth(&self, token: &str) -> http::Reply {
        self.connect().await.auth(token).await
    }

    pub async fn verdict(&self, token: &str) -> Verdict {
        self.auth(token).await.verdict()
    }

    /// Waits until `/auth` gives this verdict.
    pub async fn comes_to(&self, verdict: Verdict, token: &str) {
        eventually(&format!("/auth to answer {verdict:?}"), async || {
            self.verdict(token).await == verdict
        })
        .await;
    }

    /// `VerifierService.Verify`.
    pub async fn verify(
        &self,
        token: &str,
        required_scopes: &[&str],
    ) -> Result<pb::VerifyResponse, Status> {
        let required_scopes = required_scopes.iter().map(ToString::to_string).collect();
        let request = pb::VerifyRequest {
            token: token.into(),
            required_scopes,
            ..Default::default()
        };
        Ok(VerifierServiceClient::new(channel(&self.url()))
            .verify(request)
            .await?
            .into_inner())
    }
}

impl Deref for Sidecar {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Sidecar {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}
