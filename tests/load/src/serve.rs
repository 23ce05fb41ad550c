//! `serve`: the least that a hyper server can do, alone or behind the sidecar's tower layer.

use crate::authority::AUDIENCE;
use bytes::Bytes;
use countersign_sidecar::{Clock, Feed, Gate, Options, Rules};
use http::{Request, Response};
use http_body_util::Empty;
use hyper::{body::Incoming, server::conn::http1};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use std::{convert::Infallible, path::PathBuf};
use tokio::net::TcpListener;
use tower::{Layer, Service};

#[derive(clap::Args)]
pub struct Flags {
    /// Demand a token of this authority's
    #[arg(long, value_name = "URL", requires = "api_key_file")]
    authority: Option<String>,
    #[arg(long, value_name = "FILE", requires = "authority")]
    api_key_file: Option<PathBuf>,
}

/// Prints `listening http=ADDRESS`, which is a free port on loopback.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    let empty = tower::service_fn(|_| std::future::ready(Ok(Response::new(Empty::new()))));
    let Some((authority, key_file)) = flags.authority.zip(flags.api_key_file) else {
        return listen(empty).await;
    };
    let feed = Feed::start(
        &Options::new(authority, key_file, AUDIENCE),
        Clock::system(),
    )?;
    listen(Gate::new(feed.verifier().clone(), Rules::default()).layer(empty)).await
}

async fn listen<S>(service: S) -> anyhow::Result<()>
where
    S: Service<
            Request<Incoming>,
            Response = Response<Empty<Bytes>>,
            Error = Infallible,
            Future: Send,
        >,
    S: Clone + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("listening http={}", listener.local_addr()?);
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service = TowerToHyperService::new(service.clone());
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
