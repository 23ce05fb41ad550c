//! Logs, metrics, traces and `countersign status`.

mod logs;
mod metrics;
mod secrets;
mod shipped;
mod status;
mod traces;

use crate::prelude::*;

/// The environment that sends spans to `url` with little delay.
fn exporting<'a>(url: &'a str, protocol: &'a str) -> [(&'a str, &'a str); 3] {
    [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", url),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
        ("OTEL_BSP_SCHEDULE_DELAY", "20"),
    ]
}

/// An authority, and a proxy that follows it, both with metrics and each having served something.
async fn metered_pair() -> (Authority, Fronted) {
    let authority = Authority::builder().metered().start().await;
    let fronted = Fronted::start(Sidecar::builder(&authority).metered(), "").await;
    assert_eq!(
        fronted
            .get("/", &authority.admin().sign_in("ann").await.access_token)
            .await
            .status,
        200
    );
    (authority, fronted)
}
