//! A service behind the sidecar's own proxy, or behind a gateway that asks the sidecar.

use crate::{Authority, Gateway, GatewayKind, Port, Sidecar, backend::Backend};
use std::net::SocketAddr;

/// Makes a module of five tests for each function that takes an `Option<GatewayKind>`.
#[macro_export]
macro_rules! by_each_way_in {
    ($($case:ident),*) => {
        $(mod $case {
            use $crate::GatewayKind::*;
            $crate::by_each_way_in!(@ $case: proxy None, envoy Some(Envoy), nginx Some(Nginx),
                traefik Some(Traefik), caddy Some(Caddy));
        })*
    };
    (@ $case:ident: $($name:ident $kind:expr),*) => {
        $(#[tokio::test]
        async fn $name() {
            super::$case($kind).await;
        })*
    };
}

pub struct WayIn {
    pub address: SocketAddr,
    _parts: (Option<Gateway>, Option<Port>, Sidecar, Backend),
}

impl WayIn {
    /// `config` is the text of the sidecar's file. `None` if the gateway's program is missing.
    pub async fn open(
        port: Port,
        kind: Option<GatewayKind>,
        authority: &Authority,
        config: &str,
    ) -> Option<Self> {
        let (address, backend) = (port.address(), Backend::start().await);
        let mut sidecar =
            Sidecar::builder(authority).flag("--config", authority.write("sidecar.toml", config));
        if let Some(from) = kind.and_then(GatewayKind::forward_auth) {
            sidecar = sidecar.flag("--forward-auth", from);
        }
        if kind.is_none() {
            sidecar = sidecar
                .flag("--upstream", backend.url())
                .flag("--proxy-listen", address.to_string());
        }
        let sidecar = sidecar.start().await;
        let (gateway, port) = match kind {
            Some(kind) => (
                Some(Gateway::start_on(port, kind, &sidecar, backend.address()).await?),
                None,
            ),
            None => (None, Some(port)),
        };
        Some(Self {
            address,
            _parts: (gateway, port, sidecar, backend),
        })
    }
}
