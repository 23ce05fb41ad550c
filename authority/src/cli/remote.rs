//! How commands reach the authority.

use anyhow::{Context, anyhow};
use countersign_shared::dial::{self, Authorized};
use countersign_shared::{logging, settings, text, wire};
use std::sync::{Mutex, PoisonError};
use std::{path::PathBuf, time::Duration};
use tonic::transport::Channel;

/// Longer than the authority lets a call run.
const TIMEOUT: Duration = Duration::from_secs(40);

/// The address that the command last connected to. A failed call does not say where it went.
static CONNECTED: Mutex<String> = Mutex::new(String::new());

#[derive(clap::Args)]
pub struct Remote<C: clap::Subcommand> {
    #[command(flatten)]
    pub link: Link,
    #[command(subcommand)]
    pub command: C,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection and output")]
pub struct Link {
    /// The authority's gRPC address; of several, the first that answers
    #[arg(long, global = true, default_value = "http://127.0.0.1:7400", value_delimiter = ',', value_name = "URL", value_parser = dial::parse_url)]
    authority: Vec<String>,
    /// A file with an API key, such as admin.key in the authority's data directory
    #[arg(long, global = true, value_name = "FILE")]
    pub api_key_file: Option<PathBuf>,
    #[command(flatten)]
    pub security: dial::LinkFlags,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
    /// A TOML file that sets these flags; its other keys are left to the program that they are for
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Why {
    /// Why, for the audit trail
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

impl Why {
    pub fn reason(&self) -> String {
        self.reason.clone().unwrap_or_default()
    }
}

/// The flags of a command that revokes.
#[derive(clap::Args)]
pub struct Notice {
    #[command(flatten)]
    why: Why,
    /// Wait this long for every sidecar to confirm
    #[arg(long, value_name = "DURATION", value_parser = settings::parse_duration)]
    pub wait: Option<Duration>,
}

impl Notice {
    pub fn reason(&self) -> String {
        self.why.reason()
    }

    pub fn wait(&self) -> Option<prost_types::Duration> {
        self.wait.map(wire::from_duration)
    }
}

impl Link {
    pub async fn connect(&self) -> anyhow::Result<Authorized> {
        self.connect_waiting(None).await
    }

    /// For a call that asks the authority to wait.
    pub async fn connect_waiting(&self, wait: Option<Duration>) -> anyhow::Result<Authorized> {
        let key = self
            .security
            .api_key(self.api_key_file.as_deref())
            .map_err(anyhow::Error::msg)?;
        Ok(key.on(self.anonymous(wait).await?))
    }

    pub async fn anonymous(&self, wait: Option<Duration>) -> anyhow::Result<Channel> {
        let mut failure = anyhow!("no authority is named");
        for url in &self.authority {
            match self.channel(url, "the authority", wait).await {
                Ok(channel) => return Ok(channel),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub async fn channel(
        &self,
        url: &str,
        whom: &str,
        wait: Option<Duration>,
    ) -> anyhow::Result<Channel> {
        let endpoint = self
            .security
            .endpoint(url)
            .map_err(anyhow::Error::msg)?
            .timeout(TIMEOUT.saturating_add(wait.unwrap_or_default()));
        *CONNECTED.lock().unwrap_or_else(PoisonError::into_inner) = url.into();
        endpoint
            .connect()
            .await
            .map_err(|error| anyhow!("cannot reach {whom} at {url}: {}", logging::chain(&error)))
    }
}

/// Puts a failed call in words.
pub async fn explain(error: anyhow::Error) -> anyhow::Error {
    let url = CONNECTED
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .clone();
    match error.downcast_ref::<tonic::Status>() {
        Some(status) => anyhow!(dial::explain(&url, status).await),
        None => error,
    }
}

/// A token from the command line or, for `-`, from standard input, which keeps it out of the
/// process list.
pub fn token(argument: &str) -> anyhow::Result<String> {
    let text = match argument {
        "-" => text::read_from(std::io::stdin())
            .context("cannot read the token from standard input")?,
        given => given.into(),
    };
    let pasted = countersign_shared::bearer::parse_either(text.as_bytes())
        .and_then(|(_, token)| str::from_utf8(token).ok());
    Ok(pasted.unwrap_or(text.trim()).into())
}
