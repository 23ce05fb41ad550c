//! A tonic client and a tonic server, with the proxy between them.

use super::start;
use crate::prelude::*;
use countersign_shared::dial::{ApiKey, Authorized};
use countersign_tests::backend::Backend;
use tonic::{Code, transport::server::TcpIncoming};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

fn client(proxy: &Fronted, token: &str) -> HealthClient<Authorized> {
    HealthClient::new(
        ApiKey::new(&token.into())
            .unwrap()
            .on(channel(&format!("http://{}", proxy.address()))),
    )
}

fn about(service: &str) -> HealthCheckRequest {
    HealthCheckRequest {
        service: service.into(),
    }
}

#[tokio::test]
async fn calls_pass_with_their_statuses_and_a_stream_ends_with_its_token() {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let (_reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(
        tonic::transport::Server::builder()
            .add_service(health)
            .serve_with_incoming(incoming),
    );
    let authority = Authority::start().await;
    let proxy = Fronted::before(
        &url,
        Backend::start().await,
        Sidecar::builder(&authority),
        "",
    )
    .await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let mut client = client(&proxy, &token);

    assert_eq!(
        client.check(about("")).await.unwrap().into_inner().status,
        1
    );
    let status = client.check(about("nothing")).await.unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (Code::NotFound, "service not registered")
    );

    let mut updates = client.watch(about("")).await.unwrap().into_inner();
    assert!(updates.message().await.unwrap().is_some());
    authority
        .admin()
        .revoke_confirmed(Target::Token(token))
        .await;
    assert_eq!(
        refusal(in_time("the stream to end", updates.message()).await),
        Reason::TokenRevoked
    );
    assert_eq!(refusal(client.check(about("")).await), Reason::TokenRevoked);
}

#[tokio::test]
async fn a_grpc_caller_is_refused_with_a_grpc_status() {
    let (_authority, mut proxy, token) =
        start("routes = [{path = '/grpc.health.v1.Health/Watch', scopes = ['ops']}]").await;
    let mut anonymous = HealthClient::new(channel(&format!("http://{}", proxy.address())));
    assert_eq!(
        refusal(anonymous.check(about("")).await),
        Reason::Unauthorized
    );
    assert_eq!(
        refusal(client(&proxy, "junk").check(about("")).await),
        Reason::InvalidToken
    );
    assert_eq!(
        refusal(client(&proxy, &token).watch(about("")).await),
        Reason::InsufficientScope
    );
    assert_eq!(proxy.backend.connections(), 0);
    proxy.backend.stop().await;
    assert_eq!(
        refusal(client(&proxy, &token).check(about("")).await),
        Reason::Unavailable
    );
}
