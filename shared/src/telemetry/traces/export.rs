//! Sends spans over OTLP, as the standard `OTEL_*` variables say. The library reads most of them
//! itself.

use crate::logging::Throttle;
use crate::tls;
use opentelemetry::{Key, KeyValue, trace::TracerProvider};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{SpanExporter, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData};
use opentelemetry_sdk::{Resource, error::OTelSdkResult};
use std::{path::Path, time::Duration};
use tokio::runtime::Handle;
use tonic::transport::{Certificate, ClientTlsConfig};

const TIMEOUT: Duration = Duration::from_secs(10);
/// How long the last spans may hold up the program's exit.
const FLUSH: Duration = Duration::from_secs(3);

/// Exports traces until it is dropped.
pub struct Export(Option<SdkTracerProvider>);

fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

/// The variable for traces overrules the one for all signals.
fn otlp(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn is_wanted() -> Result<bool, String> {
    match variable("OTEL_TRACES_EXPORTER")
        .map(|name| name.to_ascii_lowercase())
        .as_deref()
    {
        _ if variable("OTEL_SDK_DISABLED")
            .is_some_and(|value| value.eq_ignore_ascii_case("true")) =>
        {
            Ok(false)
        }
        None => Ok(otlp("ENDPOINT").is_some()),
        Some("otlp") => Ok(true),
        Some("none") => Ok(false),
        Some(_) => Err("OTEL_TRACES_EXPORTER must be otlp or none".into()),
    }
}

impl Export {
    /// Does nothing unless the environment asks for traces. `service` names them unless that does
    /// too.
    pub fn start(service: &'static str) -> std::io::Result<Self> {
        let failed = |problem| std::io::Error::other(format!("cannot export traces: {problem}"));
        if !is_wanted().map_err(failed)? {
            return Ok(Self(None));
        }
        // Its own thread, so that a slow collector takes nothing from requests.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name("traces".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        let exporter = {
            let _entered = handle.enter();
            exporter().map_err(failed)?
        };
        let mut resource = Resource::builder();
        let named = Resource::builder()
            .build()
            .get(&Key::from_static_str("service.name"));
        if named.is_none_or(|name| name.as_str().starts_with("unknown_service")) {
            resource = resource.with_service_name(service);
        }
        let provider = SdkTracerProvider::builder()
            .with_resource(
                resource
                    .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
                    .build(),
            )
            .with_batch_exporter(OnRuntime {
                exporter,
                handle,
                failures: Throttle::default(),
            })
            .build();
        super::TRACER.get_or_init(|| provider.tracer("countersign"));
        Ok(Self(Some(provider)))
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        // A failure has been logged.
        let _ = self
            .0
            .as_ref()
            .map(|provider| provider.shutdown_with_timeout(FLUSH));
    }
}

fn exporter() -> Result<SpanExporter, String> {
    // The library's errors quote the address.
    if otlp("ENDPOINT").is_some_and(|url| url.contains('@')) {
        return Err("the OTLP endpoint must hold no password; put credentials in OTEL_EXPORTER_OTLP_HEADERS".into());
    }
    if otlp("CLIENT_CERTIFICATE")
        .or_else(|| otlp("CLIENT_KEY"))
        .is_some()
    {
        return Err(
            "a client certificate for OTLP is not supported; send through a local collector".into(),
        );
    }
    let roots = otlp("CERTIFICATE");
    let roots = roots.as_deref().map(Path::new);
    let built = match otlp("PROTOCOL").as_deref() {
        Some("grpc") => {
            let tls = match roots.map(tls::Pem::read).transpose()? {
                Some(pem) => {
                    ClientTlsConfig::new().ca_certificate(Certificate::from_pem(&*pem.text))
                }
                None => ClientTlsConfig::new().with_native_roots(),
            };
            let is_plain =
                |url: String| url.starts_with("http://") || (!url.contains("://") && is_insecure());
            let builder = SpanExporter::builder().with_tonic();
            if otlp("ENDPOINT").is_none_or(is_plain) {
                builder.build()
            } else {
                builder.with_tls_config(tls).build()
            }
        }
        None | Some("http/protobuf") => {
            let connector =
                hyper_rustls::HttpsConnectorBuilder::new().with_tls_config(tls::client(roots)?);
            let timeout = otlp("TIMEOUT")
                .and_then(|millis| millis.parse().ok())
                .map_or(TIMEOUT, Duration::from_millis);
            let client = HyperClient::new(
                connector.https_or_http().enable_http1().build(),
                timeout,
                None,
            );
            SpanExporter::builder()
                .with_http()
                .with_http_client(client)
                .build()
        }
        Some(_) => return Err("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or grpc".into()),
    };
    built.map_err(|error| error.to_string())
}

fn is_insecure() -> bool {
    otlp("INSECURE").is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// The library exports from a plain thread, and its clients need Tokio.
#[derive(Debug)]
struct OnRuntime {
    exporter: SpanExporter,
    handle: Handle,
    failures: Throttle,
}

impl opentelemetry_sdk::trace::SpanExporter for OnRuntime {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.handle
            .block_on(self.exporter.export(batch))
            .inspect_err(|error| {
                if self.failures.allows() {
                    tracing::warn!(cause = ?error.to_string(), "spans were not exported");
                }
            })
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}
