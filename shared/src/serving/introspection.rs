//! The standard gRPC health and reflection services.

use std::time::Duration;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_reflection::server::{Builder, Error};

const HEALTH_INTERVAL: Duration = Duration::from_millis(100);

/// Adds both to `routes`. The server as a whole and each of `services` is healthy while `ready`,
/// until `stop`.
pub fn add(
    routes: Routes,
    services: &'static [&'static str],
    ready: impl Fn() -> bool + Send + 'static,
    stop: &CancellationToken,
) -> Result<Routes, Error> {
    let (mut reporter, health) = tonic_health::server::health_reporter();
    let stop = stop.clone();
    tokio::spawn(async move {
        let names = || services.iter().copied().chain([""]);
        let mut reported = None;
        loop {
            let serving = ready() && !stop.is_cancelled();
            if reported.replace(serving) != Some(serving) {
                for name in names() {
                    let status = if serving {
                        ServingStatus::Serving
                    } else {
                        ServingStatus::NotServing
                    };
                    reporter.set_service_status(name, status).await;
                }
            }
            if stop.is_cancelled() && !serving {
                break;
            }
            stop.run_until_cancelled(tokio::time::sleep(HEALTH_INTERVAL))
                .await;
        }
        // Ends the streams that watch them, which would otherwise hold up the drain.
        for name in names() {
            reporter.clear_service_status(name).await;
        }
    });
    let reflection = || {
        let builder = Builder::configure()
            .register_encoded_file_descriptor_set(countersign_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        services.iter().fold(
            builder.with_service_name("grpc.health.v1.Health"),
            |all, name| all.with_service_name(*name),
        )
    };
    Ok(routes
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .prepare())
}
