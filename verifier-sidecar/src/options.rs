//! The settings that a verifier has, in the sidecar or in a service's own process.

use countersign_shared::{dial, ids, settings};
use std::{path::PathBuf, time::Duration};

/// Whom a verifier trusts and what it accepts.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct Options {
    /// The authority's gRPC address. Name several to fail over between them
    #[arg(long, required = true, num_args = 1.., value_delimiter = ',', value_name = "URL", value_parser = dial::parse_url)]
    pub authority: Vec<String>,
    /// A file with the API key of a client that has the verifier role; read again at each reconnect
    #[arg(long, value_name = "FILE")]
    pub api_key_file: Option<PathBuf>,
    #[command(flatten)]
    pub link: dial::LinkFlags,
    /// Accept tokens meant for any of these audiences
    #[arg(long, required = true, num_args = 1.., value_delimiter = ',', value_name = "NAME", value_parser = audience)]
    pub audience: Vec<String>,
    /// Accept tokens of these realms
    #[arg(long, default_value = ids::DEFAULT_REALM, num_args = 1.., value_delimiter = ',', value_name = "NAME", value_parser = realm)]
    pub realm: Vec<String>,
    /// How long to keep serving while cut off from the authority; at least 1s
    #[arg(long, default_value = "5m", value_name = "DURATION", value_parser = at_least_a_second)]
    pub max_staleness: Duration,
    /// Memory for verified tokens; 0 turns the cache off
    #[arg(long, default_value = "32MiB", value_name = "SIZE", value_parser = settings::parse_size)]
    pub cache_size: u64,
    /// The name under which operators see this verifier [default: the host's name]
    #[arg(long, value_parser = audience)]
    pub name: Option<String>,
    /// A directory of its own that outlasts a restart. With it, the next run ends a killed one's
    /// lease at once
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// The API key is meant to issue tokens too, so the log does not warn that it can.
    #[arg(skip)]
    pub key_may_issue: bool,
}

impl Options {
    /// The same defaults as the flags have.
    pub fn new(
        authority: impl Into<String>,
        api_key_file: impl Into<PathBuf>,
        audience: impl Into<String>,
    ) -> Self {
        Self {
            authority: vec![authority.into()],
            api_key_file: Some(api_key_file.into()),
            link: dial::LinkFlags::default(),
            audience: vec![audience.into()],
            realm: vec![ids::DEFAULT_REALM.into()],
            max_staleness: Duration::from_secs(300),
            cache_size: 32 << 20,
            name: None,
            state_dir: None,
            key_may_issue: false,
        }
    }
}

fn audience(text: &str) -> Result<String, String> {
    ids::check_id(text).map(|()| text.into())
}

fn realm(text: &str) -> Result<String, String> {
    ids::check_name(text).map(|()| text.into())
}

pub(crate) fn at_least_a_second(text: &str) -> Result<Duration, String> {
    Some(settings::parse_duration(text)?)
        .filter(|limit| limit.as_secs() > 0)
        .ok_or_else(|| "must be at least 1s".into())
}
