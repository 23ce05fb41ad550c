//! Other people's proxies, run from the files in `deploy/` with only their ports and paths changed.

use crate::{Port, Process, Sidecar, eventually, http, tools};
use countersign_shared::listen::Address;
use std::{fs, net::SocketAddr, path::Path};
use tempfile::TempDir;
use tokio::net::TcpStream;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GatewayKind {
    Envoy,
    Nginx,
    Traefik,
    Caddy,
}

impl GatewayKind {
    /// The `--forward-auth` that its file asks for.
    pub fn forward_auth(self) -> Option<&'static str> {
        match self {
            Self::Envoy => None,
            Self::Nginx => Some("x-original"),
            Self::Traefik | Self::Caddy => Some("x-forwarded"),
        }
    }
}

pub struct Gateway {
    process: Process,
    port: Port,
    _dir: TempDir,
}

impl Gateway {
    /// `None` if its program is missing.
    pub async fn start(kind: GatewayKind, sidecar: &Sidecar, service: SocketAddr) -> Option<Self> {
        Self::start_on(Port::claim(), kind, sidecar, service).await
    }

    pub async fn start_on(
        port: Port,
        kind: GatewayKind,
        sidecar: &Sidecar,
        service: SocketAddr,
    ) -> Option<Self> {
        let mut command = tools::gateway(&format!("{kind:?}").to_lowercase())?;
        let dir = TempDir::new().unwrap();
        let ports = [
            ("8080", port.address()),
            ("8000", service),
            ("7410", sidecar.grpc()),
            ("7411", sidecar.http()),
        ];
        let install = |name: &str| {
            let shipped = Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("../deploy")
                .join(name);
            let path = dir.path().join(shipped.file_name().unwrap());
            fs::write(
                &path,
                relocated(&fs::read_to_string(shipped).unwrap(), &ports, dir.path()),
            )
            .unwrap();
            path
        };
        match kind {
            GatewayKind::Envoy => command
                .args(["--concurrency", "1", "--disable-hot-restart", "-c"])
                .arg(install("envoy.yaml")),
            // One process, so that killing it leaves no worker behind.
            GatewayKind::Nginx => command
                .args([
                    "-e",
                    "stderr",
                    "-g",
                    "daemon off; master_process off;",
                    "-c",
                ])
                .arg(install("nginx.conf")),
            GatewayKind::Traefik => {
                install("traefik/dynamic.yaml");
                command
                    .arg("--configFile")
                    .arg(install("traefik/traefik.yaml"))
            }
            GatewayKind::Caddy => {
                command.envs(["XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, dir.path())));
                command.args(["run", "--config"]).arg(install("Caddyfile"))
            }
        };
        let mut gateway = Self {
            process: Process::spawn(&mut command),
            port,
            _dir: dir,
        };
        // Traefik listens before it has read its routes.
        eventually("the gateway to ask the sidecar", async || {
            assert!(!gateway.process.has_exited(), "{kind:?} did not start");
            TcpStream::connect(gateway.port.address()).await.is_ok()
                && gateway.send("GET", "/", &[], "").await.status == 401
        })
        .await;
        Some(gateway)
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// On a connection of its own, since a proxy may close one after a refusal.
    pub async fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> http::Reply {
        http::Connection::open(&Address::Tcp(self.port.address()))
            .await
            .send(method, path, headers, body)
            .await
    }
}

fn relocated(text: &str, ports: &[(&str, SocketAddr)], dir: &Path) -> String {
    // Whole numbers, since one port's replacement may contain another port.
    let runs = text
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
        .map(String::from_utf8_lossy);
    let moved = |run: &str| {
        ports
            .iter()
            .find(|(shipped, _)| *shipped == run)
            .map(|(_, to)| to.port().to_string())
    };
    let text: String = runs.map(|run| moved(&run).unwrap_or(run.into())).collect();
    let folders = [
        " /run/",
        " /var/log/nginx/",
        " /var/lib/nginx/",
        " /etc/traefik/",
    ];
    folders.iter().fold(text, |text, folder| {
        text.replace(folder, &format!(" {}/", dir.display()))
    })
}
