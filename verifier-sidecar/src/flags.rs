//! The sidecar's settings.

use crate::front::proxy::{Dialer, Target};
use countersign_shared::{dial, ids, listen::Address, logging::LogFlags, process::ShutdownFlags, settings};
use std::{path::PathBuf, time::Duration};

/// Verifies Countersign tokens beside a service, with no call per request.
///
/// Every flag is also COUNTERSIGN_<FLAG> in the environment, and a key in the file of --config.
/// `countersign-sidecar check` validates that file, and explains its rules.
/// `countersign-sidecar completions SHELL` prints shell completions.
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "countersign-sidecar", version)]
#[non_exhaustive]
pub struct Flags {
    #[command(flatten)]
    pub options: Options,
    /// Where to serve gRPC: IP:PORT or unix:PATH
    #[arg(long, default_value = "127.0.0.1:7410", value_name = "ADDR")]
    pub grpc_listen: Address,
    /// Where to serve /auth and the probes: IP:PORT or unix:PATH
    #[arg(long, default_value = "127.0.0.1:7411", value_name = "ADDR")]
    pub http_listen: Address,
    /// Where to serve Prometheus's /metrics: IP:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    pub metrics_listen: Option<Address>,
    #[command(flatten)]
    pub(crate) proxy: ProxyFlags,
    /// Requests under this path need no token; may be repeated
    #[arg(long, num_args = 1.., value_name = "PREFIX")]
    pub public_path: Vec<String>,
    /// Where /auth finds the original request's method and path, so that routes apply to it
    #[arg(long, value_name = "FROM")]
    pub(crate) forward_auth: Option<ForwardAuth>,
    #[command(flatten)]
    pub tls: countersign_shared::tls::ServerFlags,
    /// Threads that serve requests [default: one per core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub workers: Option<u16>,
    #[command(flatten)]
    pub(crate) shutdown: ShutdownFlags,
    /// A TOML file of these flags and of rules. SIGHUP reloads the rules
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub log: LogFlags,
}

impl Flags {
    pub fn workers(&self) -> usize {
        self.workers.map_or_else(countersign_shared::process::cores, usize::from)
    }
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum ForwardAuth {
    /// X-Forwarded-Method and X-Forwarded-Uri, as Traefik and Caddy send
    XForwarded,
    /// X-Original-Method and X-Original-URI, as nginx is set to send
    XOriginal,
    /// The request's own method, and its path below /auth, as Envoy's HTTP client sends
    Path,
}

#[derive(Clone, Debug, clap::Args)]
pub struct ProxyFlags {
    /// Be a reverse proxy for this service: http://HOST:PORT, https://HOST:PORT or unix:PATH
    #[arg(long, value_name = "URL")]
    upstream: Option<Target>,
    /// PEM certificates to trust for an https:// upstream [default: the system's]
    #[arg(long, value_name = "FILE")]
    upstream_ca_file: Option<PathBuf>,
    /// Where the proxy listens: IP:PORT or unix:PATH
    #[arg(long, value_name = "ADDR")]
    proxy_listen: Option<Address>,
    /// What the service speaks
    #[arg(long, default_value = "auto", value_name = "NAME")]
    pub upstream_protocol: Protocol,
    /// How long the service may take to begin its answer; at least 1s
    #[arg(long, default_value = "60s", value_name = "DURATION", value_parser = at_least_a_second)]
    pub upstream_timeout: Duration,
    /// Believe the X-Forwarded-* headers of peers in this range; may be repeated
    #[arg(long, num_args = 1.., value_delimiter = ',', value_name = "CIDR", value_parser = settings::parse_network)]
    pub trusted_proxy: Vec<ipnet::IpNet>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Protocol {
    /// HTTP/2 for gRPC, and HTTP/1.1 for the rest
    Auto,
    /// HTTP/2 for all but WebSockets
    Http2,
}

impl ProxyFlags {
    /// Where to listen and where to forward, if this is a proxy.
    pub fn ends(&self) -> anyhow::Result<Option<(&Address, Dialer)>> {
        anyhow::ensure!(
            self.upstream.is_some() == self.proxy_listen.is_some(),
            "--upstream and --proxy-listen go together; set both"
        );
        anyhow::ensure!(self.upstream.is_some() || self.trusted_proxy.is_empty(), "--trusted-proxy needs --upstream");
        anyhow::ensure!(
            self.upstream.is_some() || self.upstream_ca_file.is_none(),
            "--upstream-ca-file needs --upstream"
        );
        let dialer = self.upstream.clone().map(|target| Dialer::new(target, self.upstream_ca_file.as_deref()));
        Ok(self.proxy_listen.as_ref().zip(dialer.transpose().map_err(anyhow::Error::msg)?))
    }
}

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
    /// A directory of its own that outlasts a restart. With it, the next run ends a killed one's lease at once
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// The API key is meant to issue tokens too, so the log does not warn that it can.
    #[arg(skip)]
    pub key_may_issue: bool,
}

impl Options {
    /// The same defaults as the flags have.
    pub fn new(authority: impl Into<String>, api_key_file: impl Into<PathBuf>, audience: impl Into<String>) -> Self {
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
