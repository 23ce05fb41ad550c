//! How our programs call a gRPC server of ours.

use secrecy::{ExposeSecret, SecretString};
use std::time::Duration;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::{Interceptor, interceptor::InterceptedService};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Status};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A channel that sends an API key with every call.
pub type Authorized = InterceptedService<Channel, ApiKey>;

/// Parses `http://HOST:PORT`, `https://HOST:PORT`, `HOST:PORT` or `unix:PATH`.
pub fn endpoint(url: &str) -> Result<Endpoint, String> {
    let problem = || format!("{url:?} is not a gRPC address; write it like http://127.0.0.1:7400");
    let unix = url.starts_with("unix:");
    let full = if unix || url.contains("://") { url.to_owned() } else { format!("http://{url}") };
    let endpoint = Endpoint::from_shared(full).map_err(|_| problem())?.connect_timeout(CONNECT_TIMEOUT);
    match endpoint.uri().scheme_str() {
        _ if unix => Ok(endpoint),
        Some("http") => Ok(endpoint),
        Some("https") => endpoint
            .tls_config(ClientTlsConfig::new().with_native_roots())
            .map_err(|error| crate::logging::chain(&error)),
        _ => Err(problem()),
    }
}

/// [`endpoint`] as a flag's parser: it checks the text and keeps it.
pub fn parse_url(url: &str) -> Result<String, String> {
    endpoint(url).map(|_| url.to_owned())
}

/// Adds `authorization: Bearer <key>` to calls.
#[derive(Clone)]
pub struct ApiKey(MetadataValue<Ascii>);

impl ApiKey {
    pub fn new(key: &SecretString) -> Result<Self, &'static str> {
        let key = Some(key.expose_secret()).filter(|key| key.bytes().all(|byte| byte.is_ascii_graphic()));
        let value = key.and_then(|key| format!("Bearer {key}").parse().ok());
        let mut value: MetadataValue<Ascii> =
            value.ok_or("it is not an API key, which is one word that starts with csk_")?;
        value.set_sensitive(true);
        Ok(Self(value))
    }

    pub fn read(path: &std::path::Path) -> Result<Self, crate::text::ReadError> {
        Self::new(&crate::text::read_secret(path)?)
            .map_err(|problem| crate::text::ReadError { path: path.into(), cause: std::io::Error::other(problem) })
    }

    pub fn on(self, channel: Channel) -> Authorized {
        InterceptedService::new(channel, self)
    }
}

impl Interceptor for ApiKey {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert("authorization", self.0.clone());
        Ok(request)
    }
}
