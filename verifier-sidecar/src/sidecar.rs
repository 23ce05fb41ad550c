//! The whole sidecar: a feed and its listeners.

use crate::{Feed, Flags, Verifier, front};
use countersign_shared::clock::Clock;
use countersign_shared::listen::{Address, Listener};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

/// A sidecar whose ports are bound.
pub struct Sidecar {
    feed: Feed,
    grpc: Listener,
    http: Listener,
    routes: Routes,
    stopping: CancellationToken,
}

impl Sidecar {
    pub async fn start(flags: &Flags, clock: Clock) -> anyhow::Result<Self> {
        // Ports first: a sidecar that cannot serve must not leave a lease for Revoke to wait out.
        let grpc = Listener::bind(&flags.grpc_listen, "grpc-listen").await?;
        let http = Listener::bind(&flags.http_listen, "http-listen").await?;
        let feed = Feed::start(&flags.options, clock)?;
        let stopping = CancellationToken::new();
        let routes = front::grpc::routes(feed.verifier(), &stopping)?;
        tracing::info!(grpc = %grpc.address(), http = %http.address(), "listening");
        Ok(Self { feed, grpc, http, routes, stopping })
    }

    pub fn grpc_address(&self) -> &Address {
        self.grpc.address()
    }

    pub fn http_address(&self) -> &Address {
        self.http.address()
    }

    pub fn verifier(&self) -> &Verifier {
        self.feed.verifier()
    }

    /// Serves until `stop`, lets requests in flight finish, and then gives the lease back.
    pub async fn serve(self, stop: CancellationToken) {
        let Self { feed, grpc, http, routes, stopping } = self;
        let verifier = feed.verifier();
        tokio::join!(
            grpc.serve(stop.clone(), |stream, _, stop| front::grpc::connection(routes.clone(), stream, stop)),
            http.serve(stop.clone(), |stream, _, stop| front::http::connection(verifier.clone(), stream, stop)),
            async {
                stop.cancelled().await;
                stopping.cancel();
            }
        );
        feed.close().await;
    }
}
