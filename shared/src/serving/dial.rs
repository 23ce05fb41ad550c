//! How our programs call a gRPC server of ours.

mod mistakes;

pub use mistakes::explain;

use crate::tls::Pem;
use secrecy::{ExposeSecret, SecretString};
use std::path::{Path, PathBuf};
use std::{net::IpAddr, time::Duration};
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::{Interceptor, interceptor::InterceptedService};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A channel that sends an API key with every call.
pub type Authorized = InterceptedService<Channel, ApiKey>;

/// Parses `http://HOST:PORT`, `https://HOST:PORT`, `HOST:PORT` or `unix:PATH`.
/// [`LinkFlags::endpoint`] adds TLS.
pub fn endpoint(url: &str) -> Result<Endpoint, String> {
    let problem = || format!("{url:?} is not a gRPC address; write it like http://127.0.0.1:7400");
    let unix = url.starts_with("unix:");
    let full = if unix || url.contains("://") {
        url.to_owned()
    } else {
        format!("http://{url}")
    };
    let endpoint = Endpoint::from_shared(full)
        .map_err(|_| problem())?
        .connect_timeout(CONNECT_TIMEOUT);
    match endpoint.uri().scheme_str() {
        _ if unix => Ok(endpoint),
        Some("http" | "https") => Ok(endpoint),
        _ => Err(problem()),
    }
}

/// Whether the URL's host is this machine.
pub fn is_loopback(url: &http::Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// How a program secures its link to the authority.
#[derive(Clone, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct LinkFlags {
    /// PEM certificates to trust for an https:// address [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// A PEM certificate chain that identifies this client, in place of an API key
    #[arg(long, global = true, value_name = "FILE")]
    pub client_cert_file: Option<PathBuf>,
    /// That certificate's PEM private key
    #[arg(long, global = true, value_name = "FILE")]
    pub client_key_file: Option<PathBuf>,
    /// Allow http:// off loopback, because a mesh provides TLS
    #[arg(long, global = true)]
    pub allow_plaintext: bool,
}

impl LinkFlags {
    /// Like [`endpoint`], with the files as they are now.
    pub fn endpoint(&self, url: &str) -> Result<Endpoint, String> {
        let endpoint = endpoint(url)?;
        if url.starts_with("unix:") || endpoint.uri().scheme_str() != Some("https") {
            let is_local = url.starts_with("unix:") || is_loopback(endpoint.uri());
            return match (
                self.ca_file.as_ref().or(self.client_cert_file.as_ref()),
                is_local || self.allow_plaintext,
            ) {
                (Some(_), _) => Err(format!(
                    "{url} is not https://, so --ca-file and --client-cert-file would not be used"
                )),
                (None, false) => Err(format!(
                    "{url} is plaintext off loopback; use https://, or --allow-plaintext if a mesh provides TLS"
                )),
                (None, true) => Ok(endpoint),
            };
        }
        let mut config = match self.ca_file.as_deref().map(Pem::read).transpose()? {
            Some(roots) => roots.certificates().map(|_| {
                ClientTlsConfig::new().ca_certificate(Certificate::from_pem(&*roots.text))
            })?,
            None => ClientTlsConfig::new().with_native_roots(),
        };
        match (&self.client_cert_file, &self.client_key_file) {
            (Some(chain), Some(key)) => {
                let chain = Pem::read(chain)?;
                let key = Pem::read(key)?;
                chain.certificates().and(key.key())?;
                config = config.identity(Identity::from_pem(&*chain.text, &*key.text));
            }
            (None, None) => {}
            _ => {
                return Err(
                    "--client-cert-file and --client-key-file go together; set both".into(),
                );
            }
        }
        endpoint
            .tls_config(config)
            .map_err(|error| crate::logging::chain(&error))
    }

    /// The key in `file`. With no file, a client certificate must stand in for it.
    pub fn api_key(&self, file: Option<&Path>) -> Result<ApiKey, String> {
        match (file, &self.client_cert_file) {
            (Some(path), _) => ApiKey::read(path).map_err(|error| error.to_string()),
            (None, Some(_)) => Ok(ApiKey(None)),
            (None, None) => Err("this needs an API key; name its file with --api-key-file".into()),
        }
    }
}

/// [`endpoint`] as a flag's parser: it checks the text and keeps it.
pub fn parse_url(url: &str) -> Result<String, String> {
    endpoint(url).map(|_| url.to_owned())
}

/// Adds `authorization: Bearer <key>` to calls.
#[derive(Clone)]
pub struct ApiKey(Option<MetadataValue<Ascii>>);

impl ApiKey {
    pub fn new(key: &SecretString) -> Result<Self, &'static str> {
        let key =
            Some(key.expose_secret()).filter(|key| key.bytes().all(|byte| byte.is_ascii_graphic()));
        let value = key.and_then(|key| format!("Bearer {key}").parse().ok());
        let mut value: MetadataValue<Ascii> =
            value.ok_or("it is not an API key, which is one word that starts with csk_")?;
        value.set_sensitive(true);
        Ok(Self(Some(value)))
    }

    pub fn read(path: &Path) -> Result<Self, crate::text::ReadError> {
        Self::new(&crate::text::read_secret(path)?).map_err(|problem| crate::text::ReadError {
            path: path.into(),
            cause: std::io::Error::other(problem),
        })
    }

    pub fn on(self, channel: Channel) -> Authorized {
        InterceptedService::new(channel, self)
    }
}

impl Interceptor for ApiKey {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request
                .metadata_mut()
                .insert("authorization", value.clone());
        }
        Ok(request)
    }
}
