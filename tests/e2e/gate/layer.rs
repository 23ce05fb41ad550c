//! The tower layer under tonic, and the axum example.

use super::gate;
use crate::prelude::*;
use countersign_shared::dial::ApiKey;
use countersign_shared::listen::Address;
use countersign_sidecar::{Identity, Rules};
use countersign_tests::http::Connection;
use std::sync::Arc;
use tonic::transport::server::{Server, TcpIncoming};
use tonic_health::pb::{
    HealthCheckRequest, health_client::HealthClient, health_server::HealthServer,
};
use tonic_health::server::{HealthReporter, HealthService};

#[tokio::test]
async fn a_tonic_service_gets_the_identity_and_its_callers_get_grpc_statuses() {
    let authority = Authority::start().await;
    let (feed, gate) = gate(&authority, "").await;
    let (report, mut callers) = tokio::sync::mpsc::unbounded_channel();
    let note = move |request: tonic::Request<()>| {
        report
            .send(request.extensions().get::<Arc<Identity>>().unwrap().clone())
            .unwrap();
        Ok(request)
    };
    let health = HealthServer::with_interceptor(
        HealthService::from_health_reporter(HealthReporter::new()),
        note,
    );
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    tokio::spawn(
        Server::builder()
            .layer(gate.clone())
            .add_service(health)
            .serve_with_incoming(incoming),
    );
    let call = async |token: &str| {
        HealthClient::new(ApiKey::new(&token.into()).unwrap().on(channel(&url)))
            .check(HealthCheckRequest::default())
            .await
    };

    let token = authority.admin().sign_in("ann").await.access_token;
    call(&token).await.unwrap();
    let caller = callers.recv().await.unwrap();
    assert!(caller.subject() == "ann" && feed.verifier().recheck(&caller).is_ok());
    assert_eq!(refusal(call("junk").await), Reason::InvalidToken);
    gate.set_rules(
        Rules::from_toml("routes = [{path = '/grpc.health.v1.Health', scopes = ['ops']}]").unwrap(),
    );
    assert_eq!(refusal(call(&token).await), Reason::InsufficientScope);

    authority
        .admin()
        .revoke_confirmed(Target::Token(token.clone()))
        .await;
    assert_eq!(refusal(call(&token).await), Reason::TokenRevoked);
    assert_eq!(
        feed.verifier().recheck(&caller).unwrap_err().reason,
        Reason::TokenRevoked
    );
    feed.close().await;
    assert_eq!(refusal(call(&token).await), Reason::Unavailable);
    assert!(callers.is_empty());
}

#[tokio::test]
async fn the_axum_example_runs() {
    let authority = Authority::start().await;
    let mut example = Process::spawn(
        example_command("axum")
            .arg(authority.url())
            .arg(authority.admin_key_file())
            .arg("127.0.0.1:0"),
    );
    let listening = async || {
        example
            .stdout()
            .strip_prefix("listening on ")?
            .strip_suffix('\n')?
            .parse()
            .ok()
    };
    let mut connection = Connection::open(&Address::Tcp(
        until("the example to listen", listening).await,
    ))
    .await;
    eventually("the example to be ready", async || {
        connection.get("/health", &[]).await.status == 200
    })
    .await;

    let token = authority.admin().sign_in("ann").await.access_token;
    let bearer = [("authorization", &*format!("Bearer {token}"))];
    assert_eq!(connection.get("/", &bearer).await.body, "hello, ann\n");
    assert_eq!(connection.get("/admin", &bearer).await.status, 403);
    assert_eq!(connection.get("/", &[]).await.status, 401);
    authority
        .admin()
        .revoke_confirmed(Target::Token(token))
        .await;
    assert!(
        connection
            .get("/", &bearer)
            .await
            .header("www-authenticate")
            .contains("TOKEN_REVOKED")
    );

    example.signal(Signal::INT);
    example.finish().await.success();
    assert_eq!(authority.admin().verifiers().await.unwrap().verifiers, []);
}
