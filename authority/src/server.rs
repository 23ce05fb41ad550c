//! The whole authority: a store, the domain and two listeners.

use crate::accounts::Accounts;
use crate::data_dir::DataDir;
use crate::domain::{self, Core};
use crate::{Settings, grpc, http, stores};
use countersign_shared::clock::Clock;
use countersign_shared::listen::{self, Address, Listener};
use hyper::body::Incoming;
use hyper_util::service::TowerToHyperService;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

/// An authority whose store is open and whose ports are bound.
pub struct Authority {
    pub(crate) core: Arc<Core>,
    gate: grpc::Gate,
    router: axum::Router,
    grpc: Listener,
    http: Listener,
    _lock: Option<std::fs::File>,
}

impl Authority {
    pub async fn start(settings: &Settings, clock: Clock) -> anyhow::Result<Self> {
        let flags = &settings.flags;
        let dir = DataDir::open(&flags.data_dir)?;
        let lock = stores::lock(flags, &dir)?;
        let grpc = Listener::bind(&flags.grpc_listen, "grpc-listen").await?;
        let http = Listener::bind(&flags.http_listen, "http-listen").await?;
        let stores = stores::open(flags, &dir, &clock).await?;
        let core = Arc::new(domain::bootstrap(settings, &dir, stores, clock).await?);
        if let Err(error) = dir.set_uses_postgres(flags.database.database_url.is_some()) {
            tracing::warn!(cause = ?format!("{error:#}"), "a start on another store will not be noticed");
        }
        let accounts = Accounts::start(&core)?;
        let (gate, router) = (grpc::service(&core, accounts.clone())?, http::router(core.clone(), accounts));
        tracing::info!(grpc = %grpc.address(), http = %http.address(), "listening");
        Ok(Self { core, gate, router, grpc, http, _lock: lock })
    }

    pub fn grpc_address(&self) -> &Address {
        self.grpc.address()
    }

    pub fn http_address(&self) -> &Address {
        self.http.address()
    }

    /// Serves until `stop`, lets calls in flight finish, and closes the store.
    pub async fn serve(self, stop: CancellationToken) {
        let Self { core, gate, router, grpc, http, _lock } = self;
        let routed = |address| {
            TowerToHyperService::new(router.clone().map_request(move |mut request: ::http::Request<Incoming>| {
                request.extensions_mut().insert(http::Peer { address });
                request
            }))
        };
        let serving = async {
            tokio::join!(
                grpc.serve(stop.clone(), |stream, _, stop| gate.clone().connection(stream, stop)),
                http.serve(stop.clone(), |stream, peer, stop| listen::http1(stream, routed(peer), stop)),
                async {
                    stop.cancelled().await;
                    core.stopping.cancel();
                }
            )
        };
        tokio::select! {
            _ = serving => {}
            () = core.upkeep() => {}
        }
        core.close().await;
    }
}
