//! The flags that make the sidecar a proxy.

use super::target::{Dialer, Target};
use crate::options::at_least_a_second;
use countersign_shared::{listen::Address, settings};
use std::{net::Ipv4Addr, path::PathBuf, time::Duration};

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
        anyhow::ensure!(
            self.upstream.is_some() || self.trusted_proxy.is_empty(),
            "--trusted-proxy needs --upstream"
        );
        anyhow::ensure!(
            self.upstream.is_some() || self.upstream_ca_file.is_none(),
            "--upstream-ca-file needs --upstream"
        );
        if let (Some(Target::Tcp(upstream, _)), Some(Address::Tcp(own))) =
            (&self.upstream, &self.proxy_listen)
        {
            let is_local = own.ip() == Ipv4Addr::LOCALHOST || own.ip().is_unspecified();
            let local = ["127.0.0.1", "localhost"].map(|host| format!("{host}:{}", own.port()));
            let is_itself = *upstream == own.to_string() || (is_local && local.contains(upstream));
            anyhow::ensure!(
                !is_itself,
                "--upstream is the proxy's own address; name the service's port"
            );
        }
        let dialer = self
            .upstream
            .clone()
            .map(|target| Dialer::new(target, self.upstream_ca_file.as_deref()));
        Ok(self
            .proxy_listen
            .as_ref()
            .zip(dialer.transpose().map_err(anyhow::Error::msg)?))
    }
}
