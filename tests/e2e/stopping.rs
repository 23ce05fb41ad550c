//! What a load balancer sees as the programs, and the service behind a sidecar, come and go.

use crate::prelude::*;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

async fn is_told_to_stop(server: &mut Server) {
    server.process().signal(Signal::TERM);
    server.unready_for("stopping").await;
    let mut health = HealthClient::new(channel(&server.url()));
    eventually("gRPC health to say so", async || {
        let reply = health.check(HealthCheckRequest::default()).await;
        !reply.is_ok_and(|reply| reply.into_inner().status() == ServingStatus::Serving)
    })
    .await;
    assert_eq!(server.get("/healthz").await.status, 200);
}

#[tokio::test]
async fn during_the_shutdown_delay_both_programs_are_unready_and_serve_new_connections() {
    let mut authority = Authority::builder()
        .flag("--shutdown-delay", "10m")
        .start()
        .await;
    let mut fronted = Fronted::start(
        Sidecar::builder(&authority).flag("--shutdown-delay", "10m"),
        "",
    )
    .await;
    is_told_to_stop(&mut authority).await;
    is_told_to_stop(&mut fronted.sidecar).await;

    let token = authority.admin().sign_in("ann").await.access_token;
    assert_eq!(fronted.get("/", &token).await.status, 200);
    authority
        .admin()
        .revoke_confirmed(Target::Token(token.clone()))
        .await;
    assert_eq!(fronted.get("/", &token).await.status, 401);
}

#[tokio::test]
async fn after_the_shutdown_delay_they_stop_cleanly() {
    let mut authority = Authority::builder()
        .flag("--shutdown-delay", "300ms")
        .start()
        .await;
    let mut sidecar = Sidecar::builder(&authority)
        .flag("--shutdown-delay", "300ms")
        .start()
        .await;
    let asked = Instant::now();
    sidecar.stop().await;
    assert!(
        authority
            .admin()
            .verifiers()
            .await
            .unwrap()
            .verifiers
            .is_empty()
    );
    authority.stop().await;
    assert!(asked.elapsed() >= Duration::from_millis(600));

    authority.set_flags(&["--shutdown-delay", "11m"]);
    assert_says(&authority.refusal_to_start().await, "at most 10m");
}

#[tokio::test]
async fn a_proxying_sidecar_is_ready_only_while_its_service_is_up() {
    let authority = Authority::start().await;
    let mut fronted = Fronted::start(Sidecar::builder(&authority), "").await;
    fronted.backend.stop().await;
    fronted
        .sidecar
        .unready_for("the service cannot be reached")
        .await;
    assert_eq!(fronted.sidecar.get("/startupz").await.status, 200);
    let by_kubelet = async |sidecar: &Sidecar| {
        sidecar
            .connect()
            .await
            .get("/readyz", &[("user-agent", "kube-probe/1.31")])
            .await
            .status
    };
    assert_eq!(by_kubelet(&fronted.sidecar).await, 503);

    // Where /readyz is also the startup probe, the service starts only after it has passed once.
    fronted.sidecar.stop().await;
    fronted.sidecar.respawn().await;
    eventually("the startup probe", async || {
        by_kubelet(&fronted.sidecar).await == 200
    })
    .await;
    assert_eq!(by_kubelet(&fronted.sidecar).await, 503);

    fronted.backend.restart().await;
    fronted.sidecar.ready().await;
}
