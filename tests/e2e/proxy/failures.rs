//! When the service fails, the client leaves, or the sidecar stops.

use super::streams::{Kind, Live};
use super::{H1, H2, start};
use crate::prelude::*;
use countersign_tests::backend::{Piece, full, next_piece, pipe};
use futures_util::FutureExt;
use tokio::net::TcpStream;

#[tokio::test]
async fn a_service_that_is_down_gives_502_until_it_is_back() {
    for config in ["", "upstream_protocol = 'http2'"] {
        let (_authority, mut proxy, token) = start(config).await;
        assert_eq!(proxy.get("/", &token).await.status, 200);
        proxy.backend.stop().await;
        let reply = proxy.get("/", &token).await;
        assert_eq!(
            (reply.status, reply.verdict()),
            (502, Err(Reason::Unavailable))
        );
        assert!(
            !reply.body.contains("127.0.0.1")
                && proxy
                    .sidecar
                    .log()
                    .contains("a request to the service failed")
        );
        proxy.backend.restart().await;
        assert_eq!(proxy.get("/", &token).await.status, 200);
    }
}

#[tokio::test]
async fn only_a_safe_request_is_repeated_when_a_used_connection_drops() {
    let (_authority, proxy, token) = start("workers = 1").await;
    let on_a_used_connection = async || {
        let is_reused = async || {
            let before = proxy.backend.connections();
            proxy.get("/", &token).await.status == 200 && proxy.backend.connections() == before
        };
        eventually("a connection to be pooled", is_reused).await;
    };

    on_a_used_connection().await;
    let service = async {
        drop(proxy.backend.next_call().await);
        proxy
            .backend
            .next_call()
            .await
            .answer(200, &[], full("again"))
    };
    assert_eq!(
        tokio::join!(proxy.get("/held", &token), service).0.body,
        "again"
    );

    on_a_used_connection().await;
    let post = proxy.fetch(Fronted::request(H1, "POST", "/held", &token), full(""));
    assert_eq!(
        tokio::join!(post, async { drop(proxy.backend.next_call().await) })
            .0
            .status,
        502
    );
}

#[tokio::test]
async fn a_silent_service_gives_504_and_is_hung_up_on() {
    let (_authority, proxy, token) = start("upstream_timeout = '1s'").await;
    let ask = async |(method, body)| {
        let started = Instant::now();
        let reply = proxy
            .fetch(Fronted::request(H1, method, "/held", &token), full(body))
            .await;
        assert!(
            reply.status == 504 && started.elapsed() >= SECOND,
            "{reply:?}"
        );
    };
    // On a busy machine the second can pass before the service has read either request.
    let call = until("a request to reach the service", async || {
        join_all([("GET", ""), ("POST", "new")].map(&ask)).await;
        proxy.backend.next_call().now_or_never()
    });
    call.await.abandoned().await;
}

#[tokio::test]
async fn a_response_that_breaks_off_does_not_look_complete() {
    for version in [H1, H2] {
        let (_authority, mut proxy, token) = start("").await;
        let (down, body) = pipe();
        let service = async { proxy.backend.next_call().await.answer(200, &[], body) };
        let (response, _) = tokio::join!(
            proxy.send(Fronted::request(version, "GET", "/held", &token), full("")),
            service
        );
        let mut received = response.into_body();
        down.send("half").await;
        assert_eq!(next_piece(&mut received).await, Piece::Data("half".into()));
        proxy.backend.stop().await;
        assert_eq!(next_piece(&mut received).await, Piece::Broken);
    }
}

#[tokio::test]
async fn a_client_that_leaves_frees_the_service() {
    let (_authority, proxy, token) = start("").await;
    for version in [H1, H2] {
        let request = || Fronted::request(version, "GET", "/held", &token);
        let call = tokio::select! {
            response = proxy.send(request(), full("")) => panic!("{response:?}"),
            call = proxy.backend.next_call() => call,
        };
        call.abandoned().await;

        let (down, body) = pipe();
        let service = async {
            proxy.backend.next_call().await.answer(
                200,
                &[("content-type", "text/event-stream")],
                body,
            )
        };
        drop(tokio::join!(proxy.send(request(), full("")), service));
        down.closed().await;
    }
}

#[tokio::test]
async fn sigterm_finishes_requests_and_closes_streams() {
    let (authority, mut proxy, token) = start("").await;
    let mut endless = Vec::new();
    for kind in [Kind::WebSocket, Kind::Events(H1), Kind::Events(H2)] {
        endless.push(Live::open(&proxy, kind, "/held", &token).await);
    }
    let mut call = Live::open(&proxy, Kind::Grpc, "/held", &token).await;
    let (down, body) = pipe();
    let service = async { proxy.backend.next_call().await.answer(200, &[], body) };
    let (download, _) = tokio::join!(
        proxy.send(Fronted::request(H1, "GET", "/held", &token), full("")),
        service
    );

    proxy.sidecar.process().signal(Signal::TERM);
    for stream in endless {
        stream.assert_closed(Reason::Unavailable).await;
    }
    call.assert_carries().await;
    drop(call);
    eventually("the port to close", async || {
        TcpStream::connect(proxy.address()).await.is_err()
    })
    .await;
    let mut download = download.into_body();
    down.send("the rest").await;
    drop(down);
    assert_eq!(
        next_piece(&mut download).await,
        Piece::Data("the rest".into())
    );
    assert_eq!(next_piece(&mut download).await, Piece::End);

    proxy.sidecar.process().finish().await.success();
    assert_eq!(authority.admin().verifiers().await.unwrap().verifiers, []);
}

#[tokio::test]
async fn proxy_flags_that_cannot_work_are_refused() {
    let authority = Authority::start().await;
    for (flag, value, hint) in [
        ("--upstream", "http://127.0.0.1:1", "--proxy-listen"),
        ("--proxy-listen", "127.0.0.1:0", "--upstream"),
        ("--trusted-proxy", "10.0.0.0/8", "--upstream"),
        ("--upstream", "ftp://127.0.0.1:1", "must be like"),
        ("--upstream-ca-file", "ca.pem", "--upstream"),
        ("--upstream", "http://127.0.0.1:1/api", "no path"),
        ("--upstream", "http://127.0.0.1:99999", "must be like"),
        ("--upstream-timeout", "0s", "at least 1s"),
    ] {
        let sidecar = Sidecar::builder(&authority).flag(flag, value).build();
        let error = run(&mut sidecar.command()).await.failure();
        assert!(error.contains(hint), "{flag} {value}: {error}");
    }
}
