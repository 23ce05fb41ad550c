//! Calls a URL. Redirects are not followed.

mod public;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use countersign_shared::{logging, text, tls};
use flate2::read::{GzDecoder, ZlibDecoder};
use http::header::{
    ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, LOCATION, USER_AGENT,
};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::{Connect, proxy::Tunnel};
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioExecutor;
use secrecy::ExposeSecret;
use std::path::{Path, PathBuf};
use std::{io::Read, time::Duration};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Both as it is sent, and unpacked.
const BYTES: usize = 1 << 20;

/// For a URL that a stranger has named.
const STRANGERS_TIMEOUT: Duration = Duration::from_secs(5);
const STRANGERS_BYTES: usize = 32 << 10;

/// Which addresses a stranger's URL may lead to.
#[derive(Clone, Copy)]
pub enum Reach {
    Public,
    Anywhere,
}

pub struct Fetcher {
    tls: rustls::ClientConfig,
    /// Read at each fetch, since Kubernetes renews it.
    token_file: Option<PathBuf>,
    /// `HTTPS_PROXY` and `NO_PROXY`.
    proxies: Matcher,
}

impl Fetcher {
    pub fn new(ca_file: Option<&Path>, token_file: Option<&Path>) -> anyhow::Result<Self> {
        let tls = tls::client(ca_file).map_err(anyhow::Error::msg)?;
        token_file.map(bearer).transpose()?;
        Ok(Self {
            tls,
            token_file: token_file.map(Into::into),
            proxies: Matcher::from_env(),
        })
    }

    pub async fn json(&self, url: &str) -> anyhow::Result<serde_json::Value> {
        let fetch = async {
            let (head, body) = self.call(self.get(url)?).await?.into_parts();
            if let Some(place) = head
                .headers
                .get(LOCATION)
                .filter(|_| head.status.is_redirection())
            {
                bail!(
                    "it answered {}, to {place:?}; redirects are not followed",
                    head.status
                );
            }
            ensure!(head.status == 200, "it answered {}", head.status);
            let body = read(body).await?;
            let body = unpack(head.headers.get(CONTENT_ENCODING), &body)?;
            serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body))
                .context("its answer is not JSON")
        };
        tokio::time::timeout(TIMEOUT, fetch)
            .await
            .context("no answer in 10 s")?
    }

    /// Over TLS, and through no proxy, which would look the name up for itself. The error may be shown
    /// to the stranger.
    pub async fn strangers_json(
        &self,
        url: &str,
        reach: Reach,
    ) -> anyhow::Result<serde_json::Value> {
        let request = Request::get(url)
            .header(ACCEPT, "application/json")
            .header(USER_AGENT, "countersign")
            .body(Full::default())?;
        let secure = HttpsConnectorBuilder::new()
            .with_tls_config(self.tls.clone())
            .https_only()
            .enable_http1();
        let fetch = async {
            let response = match reach {
                Reach::Anywhere => send(secure.build(), request).await?,
                Reach::Public => {
                    let connector = public::connector(request.uri().host().unwrap_or_default())?;
                    send(secure.wrap_connector(connector), request).await?
                }
            };
            let status = response.status();
            ensure!(
                status == 200,
                "it answered {status}, and no redirect is followed"
            );
            let body = Limited::new(response.into_body(), STRANGERS_BYTES)
                .collect()
                .await;
            let body = body
                .map_err(|_| anyhow!("it is cut short, or over 32 KiB"))?
                .to_bytes();
            let text = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
            serde_json::from_slice(text).map_err(|_| anyhow!("it is not JSON"))
        };
        tokio::time::timeout(STRANGERS_TIMEOUT, fetch)
            .await
            .context("no answer in 5 s")?
    }

    /// Returns the answer's status and body.
    pub async fn post_form(&self, url: &str, form: String) -> anyhow::Result<(StatusCode, Bytes)> {
        let request = Request::post(url)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(form.into())?;
        let post = async {
            let (head, body) = self.call(request).await?.into_parts();
            Ok((head.status, read(body).await?))
        };
        tokio::time::timeout(TIMEOUT, post)
            .await
            .context("no answer in 10 s")?
    }

    /// Calls an API that answers in JSON, with a POST if there is a form.
    pub async fn ask(
        &self,
        url: &str,
        authorization: Option<&str>,
        form: Option<String>,
    ) -> anyhow::Result<serde_json::Value> {
        let mut request = match form {
            Some(_) => Request::post(url).header(CONTENT_TYPE, "application/x-www-form-urlencoded"),
            None => Request::get(url),
        };
        if let Some(value) = authorization {
            request = request.header(AUTHORIZATION, value);
        }
        let request = request
            .header(ACCEPT, "application/json")
            .body(form.unwrap_or_default().into())?;
        let ask = async {
            let (head, body) = self.call(request).await?.into_parts();
            let json = serde_json::from_slice::<serde_json::Value>(&read(body).await?).ok();
            let said = |name| {
                json.as_ref()
                    .and_then(|json| json[name].as_str())
                    .unwrap_or_default()
            };
            let (status, error, why) = (head.status, said("error"), said("error_description"));
            ensure!(status == 200, "it answered {status} {error:.64} {why:.256}");
            json.context("its answer is not JSON")
        };
        tokio::time::timeout(TIMEOUT, ask)
            .await
            .context("no answer in 10 s")?
    }

    fn get(&self, url: &str) -> anyhow::Result<Request<Full<Bytes>>> {
        let mut request = Request::get(url)
            .header(ACCEPT, "application/jwk-set+json, application/json")
            .header(ACCEPT_ENCODING, "gzip")
            .body(Full::default())?;
        if let Some(file) = &self.token_file {
            request.headers_mut().insert(AUTHORIZATION, bearer(file)?);
        }
        Ok(request)
    }

    async fn call(&self, mut request: Request<Full<Bytes>>) -> anyhow::Result<Response<Incoming>> {
        let url = request.uri();
        let proxy = self
            .proxies
            .intercept(url)
            .filter(|_| url.scheme_str() == Some("https"));
        let agent = HeaderValue::from_static("countersign");
        request.headers_mut().insert(USER_AGENT, agent);
        let secure = |tls| {
            HttpsConnectorBuilder::new()
                .with_tls_config(tls)
                .https_or_http()
                .enable_http1()
        };
        let Some(proxy) = proxy else {
            return send(secure(self.tls.clone()).build(), request).await;
        };

        ensure!(
            matches!(proxy.uri().scheme_str(), Some("http" | "https")),
            "HTTPS_PROXY must be an http or https URL"
        );
        let to_proxy = secure(tls::client(None).map_err(anyhow::Error::msg)?).build();
        let mut tunnel = Tunnel::new(proxy.uri().clone(), to_proxy);
        if let Some(login) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(login.clone());
        }
        let sent = send(secure(self.tls.clone()).wrap_connector(tunnel), request).await;
        sent.context("through the proxy of HTTPS_PROXY")
    }
}

async fn read(body: Incoming) -> anyhow::Result<Bytes> {
    match Limited::new(body, BYTES).collect().await {
        Ok(body) => Ok(body.to_bytes()),
        Err(error) => bail!("its answer is cut short, or over 1 MiB: {error}"),
    }
}

async fn send(
    connector: impl Connect + Clone + Send + Sync + 'static,
    request: Request<Full<Bytes>>,
) -> anyhow::Result<Response<Incoming>> {
    let client = Client::builder(TokioExecutor::new())
        .pool_max_idle_per_host(0)
        .build(connector);
    client
        .request(request)
        .await
        .map_err(|error| anyhow!(logging::chain(&error)))
}

fn bearer(file: &Path) -> anyhow::Result<HeaderValue> {
    let value = HeaderValue::try_from(format!(
        "Bearer {}",
        text::read_secret(file)?.expose_secret()
    ));
    let mut value =
        value.with_context(|| format!("{} does not hold a bearer token", file.display()))?;
    value.set_sensitive(true);
    Ok(value)
}

fn unpack(coding: Option<&HeaderValue>, body: &[u8]) -> anyhow::Result<Vec<u8>> {
    let coding = coding
        .map(|name| String::from_utf8_lossy(name.as_bytes()).to_lowercase())
        .unwrap_or_default();
    let reader: Box<dyn Read> = match coding.as_str() {
        "gzip" | "x-gzip" => Box::new(GzDecoder::new(body)),
        "deflate" => Box::new(ZlibDecoder::new(body)),
        "br" | "zstd" => {
            bail!("its answer is compressed with {coding}, though only gzip was offered")
        }
        // Some servers put a character set there.
        _ => Box::new(body),
    };
    let mut bytes = Vec::new();
    reader
        .take(BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .context("its compressed answer is damaged")?;
    ensure!(
        bytes.len() <= BYTES,
        "its answer is over 1 MiB when unpacked"
    );
    Ok(bytes)
}
