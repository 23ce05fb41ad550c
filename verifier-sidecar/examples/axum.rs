//! An axum service that verifies tokens in its own process. For tonic, pass the same gate to
//! `Server::layer`.
//!
//! `cargo run --example axum -- AUTHORITY_URL API_KEY_FILE [LISTEN_ADDRESS]`

use anyhow::Context;
use axum::{Extension, Router, routing::get};
use countersign_sidecar::{Clock, Feed, Gate, Identity, Options, Rules};
use std::sync::Arc;

const RULES: &str = r#"
routes = [
    { path = "/health", access = "public" },
    { path = "/admin", scopes = ["admin"] },
]
"#;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut args = std::env::args().skip(1);
    let (authority, key_file) = args
        .next()
        .zip(args.next())
        .context("give the authority's URL and an API key's file")?;
    let feed = Feed::start(&Options::new(authority, key_file, "api"), Clock::system())?;

    let greet = async |Extension(caller): Extension<Arc<Identity>>| {
        format!("hello, {}\n", caller.subject())
    };
    let app = Router::new()
        .route("/", get(greet))
        .route("/admin", get(greet))
        .route("/health", get(async || "ok\n"))
        .layer(Gate::new(feed.verifier().clone(), Rules::from_toml(RULES)?));

    let listener =
        tokio::net::TcpListener::bind(args.next().as_deref().unwrap_or("127.0.0.1:8080")).await?;
    println!("listening on {}", listener.local_addr()?);
    axum::serve(listener, app)
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    // Gives the lease back, so that no revocation waits for this process.
    feed.close().await;
    Ok(())
}
