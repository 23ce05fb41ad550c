//! The sidecar's flags.

use crate::front::{http::ForwardAuth, proxy::ProxyFlags};
use crate::{Options, Rules};
use clap::CommandFactory;
use countersign_shared::settings::{self, Error};
use countersign_shared::text;
use countersign_shared::{listen::Address, logging::LogFlags, process::ShutdownFlags};
use std::collections::HashMap;
use std::path::PathBuf;

const EXAMPLE: &str = "Example:
  countersign-sidecar --authority http://127.0.0.1:7400 --api-key-file sidecar.key --audience api \\
      --upstream http://127.0.0.1:8000 --proxy-listen 127.0.0.1:8080";

/// Verifies Countersign tokens beside a service, with no call per request.
///
/// Every flag is also COUNTERSIGN_<FLAG> in the environment, and a key in the file of --config.
/// `countersign-sidecar check` validates that file, and explains its rules.
/// `countersign-sidecar completions SHELL` prints shell completions.
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "countersign-sidecar", version, after_help = EXAMPLE)]
#[non_exhaustive]
pub struct Flags {
    #[command(flatten, next_help_heading = "The authority, and the tokens to accept")]
    pub options: Options,
    /// Where to serve gRPC: IP:PORT or unix:PATH
    #[arg(
        long,
        default_value = "127.0.0.1:7410",
        value_name = "ADDR",
        help_heading = "Listeners"
    )]
    pub grpc_listen: Address,
    /// Where to serve /auth and the probes: IP:PORT or unix:PATH
    #[arg(
        long,
        default_value = "127.0.0.1:7411",
        value_name = "ADDR",
        help_heading = "Listeners"
    )]
    pub http_listen: Address,
    /// Where to serve Prometheus's /metrics: IP:PORT or unix:PATH
    #[arg(long, value_name = "ADDR", help_heading = "Listeners")]
    pub metrics_listen: Option<Address>,
    #[command(flatten, next_help_heading = "Reverse proxy")]
    pub(crate) proxy: ProxyFlags,
    /// Requests under this path need no token; may be repeated
    #[arg(long, num_args = 1.., value_name = "PREFIX", help_heading = "Rules")]
    pub public_path: Vec<String>,
    /// Where /auth finds the original request's method and path, so that routes apply to it
    #[arg(long, value_name = "FROM", help_heading = "Rules")]
    pub(crate) forward_auth: Option<ForwardAuth>,
    #[command(flatten, next_help_heading = "Listeners")]
    pub tls: countersign_shared::tls::ServerFlags,
    /// Threads that serve requests [default: one per core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024), help_heading = "Running")]
    pub workers: Option<u16>,
    #[command(flatten, next_help_heading = "Running")]
    pub(crate) shutdown: ShutdownFlags,
    /// A TOML file of these flags and of rules. SIGHUP reloads the rules
    #[arg(long, value_name = "FILE", help_heading = "Rules")]
    pub config: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Running")]
    pub log: LogFlags,
}

impl Flags {
    pub fn workers(&self) -> usize {
        self.workers
            .map_or_else(countersign_shared::process::cores, usize::from)
    }
}

impl Rules {
    /// From the file of `--config`, and `--public-path`.
    pub fn load(flags: &Flags) -> Result<Self, Error> {
        let args: Vec<_> = flags
            .config
            .iter()
            .flat_map(|path| ["--config".into(), path.into()])
            .collect();
        let (_, file) = settings::layer(Flags::command(), &args, &HashMap::new())?;
        let rules = Self::from_file(&file, &flags.public_path)?;
        rules.check_staleness(&file, flags.options.max_staleness)?;
        for warning in rules.warnings().iter() {
            tracing::warn!("{}", text::printable(warning));
        }
        if let Some(resource) = &rules.resource {
            let is_it =
                |name: &String| name.trim_end_matches('/') == resource.url.trim_end_matches('/');
            if !flags.options.audience.iter().any(is_it) {
                tracing::warn!(
                    "resource_url is not among the audiences, though clients will ask for tokens meant for it"
                );
            }
        }
        Ok(rules)
    }
}
