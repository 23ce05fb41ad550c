//! Fetches a JSON document from a URL in the configuration. Redirects are not followed.

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use countersign_shared::{logging, tls};
use http::header::{ACCEPT, USER_AGENT};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use std::{path::Path, time::Duration};

const TIMEOUT: Duration = Duration::from_secs(10);
const BYTES: usize = 1 << 20;

pub struct Fetcher(Client<HttpsConnector<HttpConnector>, Empty<Bytes>>);

impl Fetcher {
    pub fn new(ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let tls = tls::client(ca_file).map_err(anyhow::Error::msg)?;
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
        Ok(Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build(connector)))
    }

    pub async fn json(&self, url: &str) -> anyhow::Result<serde_json::Value> {
        let fetch = async {
            let request = http::Request::get(url)
                .header(ACCEPT, "application/jwk-set+json, application/json")
                .header(USER_AGENT, "countersign");
            let response =
                self.0.request(request.body(Empty::new())?).await.map_err(|error| anyhow!(logging::chain(&error)))?;
            ensure!(response.status() == 200, "it answered {}", response.status());
            let body = Limited::new(response.into_body(), BYTES).collect().await;
            let body = body.map_err(|error| anyhow!("its answer is cut short, or over 1 MiB: {error}"))?.to_bytes();
            serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body))
                .context("its answer is not JSON")
        };
        tokio::time::timeout(TIMEOUT, fetch).await.context("no answer in 10 s")?
    }
}
