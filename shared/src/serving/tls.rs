//! TLS settings from PEM files.

use crate::text;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig, crypto::CryptoProvider};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use tokio::io::{AsyncRead, AsyncWrite};
use zeroize::Zeroizing;

/// How often, at most, a server's files are read again.
const REREAD: Duration = Duration::from_secs(1);

/// The flags of a program that listens.
#[derive(Clone, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct ServerFlags {
    /// Serve TLS on every TCP listener, with this PEM certificate chain; read again when it changes
    #[arg(long, value_name = "FILE")]
    pub tls_cert_file: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE")]
    pub tls_key_file: Option<PathBuf>,
}

/// For libraries that take the process's provider, and panic if they have to choose one.
pub fn install_provider() {
    let _ = CryptoProvider::clone(&provider()).install_default();
}

/// Named wherever it is used, since the default is in doubt once another crate enables a second.
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// A PEM file, as it was when it was read.
#[derive(PartialEq)]
pub(crate) struct Pem {
    path: PathBuf,
    pub text: Zeroizing<String>,
}

impl Pem {
    pub fn read(path: &Path) -> Result<Self, String> {
        Ok(Self {
            path: path.into(),
            text: text::read(path).map_err(|error| error.to_string())?.into(),
        })
    }

    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(self.text.as_bytes()).collect();
        all.ok()
            .filter(|all| !all.is_empty())
            .ok_or_else(|| self.problem("holds no PEM certificate, or a damaged one"))
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>, String> {
        PrivateKeyDer::from_pem_slice(self.text.as_bytes())
            .map_err(|_| self.problem("holds no unencrypted PEM private key"))
    }

    fn roots(&self) -> Result<RootCertStore, String> {
        let mut roots = RootCertStore::empty();
        for certificate in self.certificates()? {
            roots.add(certificate).map_err(|error| {
                self.problem(&format!("holds an unusable certificate: {error}"))
            })?;
        }
        Ok(roots)
    }

    fn problem(&self, problem: &str) -> String {
        format!("{} {problem}", self.path.display())
    }
}

/// Trusts the certificates of `ca_file`, or else the system's.
pub fn client(ca_file: Option<&Path>) -> Result<ClientConfig, String> {
    let roots = ca_file
        .map(|path| Pem::read(path)?.roots())
        .transpose()?
        .unwrap_or_else(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots
        });
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

/// The certificates of `ca_file`, or else the system's, as PEM for a library that takes nothing
/// else.
pub fn roots_as_pem(ca_file: Option<&Path>) -> Result<Vec<u8>, String> {
    use base64::{Engine, engine::general_purpose::STANDARD};
    let certificates = match ca_file {
        Some(path) => Pem::read(path)?.certificates()?,
        None => {
            let mut all = rustls_native_certs::load_native_certs().certs;
            all.retain(|certificate| webpki::anchor_from_trusted_cert(certificate).is_ok());
            all
        }
    };
    let block = |der: &CertificateDer| {
        format!(
            "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
            STANDARD.encode(der)
        )
    };
    Ok(certificates
        .iter()
        .map(block)
        .collect::<String>()
        .into_bytes())
}

/// TLS to one server.
pub struct Client {
    name: ServerName<'static>,
    config: ClientConfig,
}

impl Client {
    /// Trusts what [`client`] does.
    pub fn new(name: &str, ca_file: Option<&Path>) -> Result<Self, String> {
        let name = name
            .to_owned()
            .try_into()
            .map_err(|_| format!("{name:?} is not a name that a certificate can have"))?;
        Ok(Self {
            name,
            config: client(ca_file)?,
        })
    }

    /// `protocol` is the one to ask for by ALPN, or empty for none.
    pub(crate) async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        protocol: &str,
    ) -> std::io::Result<tokio_rustls::client::TlsStream<S>> {
        let mut config = self.config.clone();
        if !protocol.is_empty() {
            config.alpn_protocols.push(protocol.into());
        }
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        connector.connect(self.name.clone(), stream).await
    }
}

/// What to do about a failure, if its text names one of the TLS library's that people meet while
/// setting up.
pub fn advice(failure: &str) -> Option<&'static str> {
    const KNOWN: [(&str, &str); 5] = [
        ("CaUsedAsEndEntity", CA_AS_SERVER),
        (
            "UnknownIssuer",
            "no trusted authority signed the server's certificate; name the right CA file",
        ),
        (
            "not valid for name",
            "the server's certificate needs this host in its subjectAltName; a CN does not count",
        ),
        (
            "InvalidContentType",
            "that port does not speak TLS; check the port, or use a URL without TLS",
        ),
        (
            "NoApplicationProtocol",
            "that port speaks another protocol; for gRPC, name the gRPC port and not the HTTP port",
        ),
    ];
    KNOWN
        .into_iter()
        .find_map(|(name, advice)| failure.contains(name).then_some(advice))
}

const CA_AS_SERVER: &str = "the server's certificate is marked as a CA, as plain `openssl req -x509` leaves it; make it \
    again with `-addext basicConstraints=critical,CA:FALSE` and `-addext subjectAltName=DNS:HOST`";

fn is_ca(certificate: &CertificateDer) -> bool {
    let Ok(parsed) = webpki::EndEntityCert::try_from(certificate) else {
        return false;
    };
    let usage = webpki::KeyUsage::server_auth();
    let outcome = parsed.verify_for_usage(&[], &[], &[], UnixTime::now(), usage, None, None);
    matches!(outcome, Err(webpki::Error::CaUsedAsEndEntity))
}

/// One listener's TLS. It follows its files, and keeps the last good ones while they are bad or
/// half replaced.
pub struct Server {
    /// The chain, the key, and perhaps the roots of clients.
    paths: Vec<PathBuf>,
    protocols: &'static [&'static str],
    state: Mutex<State>,
}

struct State {
    read_at: Instant,
    files: Result<Vec<Pem>, String>,
    config: Arc<ServerConfig>,
}

impl ServerFlags {
    /// `None` if TLS is off. With `client_ca`, a peer may present a certificate, which must then be
    /// good.
    pub fn server(
        &self,
        client_ca: Option<&Path>,
        protocols: &'static [&'static str],
    ) -> Result<Option<Arc<Server>>, String> {
        let paths: Vec<PathBuf> = match (&self.tls_cert_file, &self.tls_key_file, client_ca) {
            (None, None, None) => return Ok(None),
            (Some(chain), Some(key), _) => [chain.as_path(), key]
                .into_iter()
                .chain(client_ca)
                .map(Into::into)
                .collect(),
            _ => return Err("TLS needs both --tls-cert-file and --tls-key-file".into()),
        };
        let files = read_all(&paths)?;
        let state = State {
            read_at: Instant::now(),
            config: configure(&files, protocols)?,
            files: Ok(files),
        };
        Ok(Some(Arc::new(Server {
            paths,
            protocols,
            state: Mutex::new(state),
        })))
    }
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<Pem>, String> {
    paths.iter().map(|path| Pem::read(path)).collect()
}

fn configure(files: &[Pem], protocols: &[&str]) -> Result<Arc<ServerConfig>, String> {
    let [chain, key, clients @ ..] = files else {
        return Err("TLS needs a certificate and a key".into());
    };
    let verifier = match clients.first() {
        Some(roots) => {
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots.roots()?.into(), provider());
            verifier
                .allow_unauthenticated()
                .build()
                .map_err(|error| roots.problem(&error.to_string()))?
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder
        .map_err(|error| error.to_string())?
        .with_client_cert_verifier(verifier);
    let certificates = chain.certificates()?;
    if certificates.first().is_some_and(is_ca) {
        tracing::warn!(file = ?chain.path, "sidecars and the command line will refuse to connect: {CA_AS_SERVER}");
    }
    let config = builder.with_single_cert(certificates, key.key()?);
    let mut config = config.map_err(|error| {
        key.problem(&format!(
            "is not the key of {}: {error}",
            chain.path.display()
        ))
    })?;
    config.alpn_protocols = protocols
        .iter()
        .map(|name| name.as_bytes().into())
        .collect();
    Ok(Arc::new(config))
}

impl Server {
    pub(crate) fn config(&self) -> Arc<ServerConfig> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if state.read_at.elapsed() >= REREAD {
            let files = read_all(&self.paths);
            if files != state.files {
                match files
                    .as_ref()
                    .map_err(String::clone)
                    .and_then(|files| configure(files, self.protocols))
                {
                    Ok(config) => {
                        tracing::info!("took up the new TLS files");
                        state.config = config;
                    }
                    Err(cause) => {
                        tracing::error!(?cause, "cannot use the new TLS files; the old ones stay")
                    }
                }
            }
            state.read_at = Instant::now();
            state.files = files;
        }
        state.config.clone()
    }
}

/// The URIs, SPIFFE ids among them, and the DNS names that a certificate is for.
pub(crate) fn names(certificate: &CertificateDer) -> Vec<String> {
    let Ok(parsed) = webpki::EndEntityCert::try_from(certificate) else {
        return Vec::new();
    };
    parsed
        .valid_uri_names()
        .map(String::from)
        .chain(parsed.valid_dns_names().map(str::to_ascii_lowercase))
        .collect()
}
