//! Requests and responses over HTTP/1.1 and HTTP/2.

use super::{H1, H2, start};
use crate::prelude::*;
use countersign_shared::listen::Address;
use countersign_tests::backend::{Backend, Piece, full, next_piece, pipe};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::test]
async fn a_request_reaches_the_service_as_it_was_sent_with_an_identity() {
    for (config, spoken) in [
        ("", "HTTP/1.1"),
        ("upstream_protocol = 'http2'", "HTTP/2.0"),
    ] {
        let (_authority, proxy, token) = start(config).await;
        for (version, method, body) in [
            (H1, "GET", ""),
            (H1, "PUT", "new"),
            (H2, "GET", ""),
            (H2, "POST", "new"),
        ] {
            let request =
                Fronted::request(version, method, "/a%20b/c?d=%2F&e", &token).header("x-own", "1");
            let seen = proxy
                .fetch(request.header("x-own", "2"), full(body))
                .await
                .json();
            assert_eq!(
                [&seen["method"], &seen["version"], &seen["body"]],
                [method, spoken, body]
            );
            let headers = &seen["headers"];
            let origin = headers["host"]
                .as_str()
                .map(|host| format!("http://{host}"))
                .unwrap_or_default();
            assert_eq!(
                origin + seen["target"].as_str().unwrap(),
                "http://service.test/a%20b/c?d=%2F&e"
            );
            assert_eq!(
                [&headers["x-auth-subject"], &headers["x-own"]],
                ["ann", "1 | 2"]
            );
            assert_eq!(headers["authorization"], format!("Bearer {token}"));
            assert_eq!(headers["transfer-encoding"], Value::Null);
        }
    }
}

#[tokio::test]
async fn a_refused_request_never_reaches_the_service() {
    let (_authority, proxy, token) = start("").await;
    for version in [H1, H2] {
        for (token, reason) in [("", Reason::Unauthorized), ("junk", Reason::InvalidToken)] {
            let reply = proxy
                .fetch(Fronted::request(version, "GET", "/", token), full(""))
                .await;
            assert_eq!((reply.status, reply.verdict()), (401, Err(reason)));
            assert!(reply.header("www-authenticate").starts_with("Bearer "));
        }
    }
    assert_eq!(
        proxy
            .fetch(Fronted::handshake("/", ""), full(""))
            .await
            .status,
        401
    );
    assert_eq!(
        proxy
            .fetch(
                Fronted::request(H1, "CONNECT", "service.test:80", &token),
                full("")
            )
            .await
            .status,
        400
    );
    let two_hosts = Fronted::request(H1, "GET", "/", &token).header("host", "other.test");
    assert_eq!(proxy.fetch(two_hosts, full("")).await.status, 400);
    assert_eq!(proxy.backend.connections(), 0);
}

#[tokio::test]
async fn a_response_reaches_the_client_as_it_was_sent() {
    let (_authority, proxy, token) = start("").await;
    let cookies = [("set-cookie", "a=1"), ("set-cookie", "b=2")];
    for version in [H1, H2] {
        for (method, status, body) in [
            ("GET", 418, "tea"),
            ("HEAD", 200, "tea"),
            ("GET", 204, ""),
            ("GET", 304, ""),
        ] {
            let service = async {
                proxy
                    .backend
                    .next_call()
                    .await
                    .answer(status, &cookies, full(body))
            };
            let (reply, _) = tokio::join!(
                proxy.fetch(Fronted::request(version, method, "/held", &token), full("")),
                service
            );
            assert_eq!(
                (reply.status, &*reply.body),
                (status, if method == "HEAD" { "" } else { body })
            );
            assert_eq!(
                reply
                    .headers
                    .get_all("set-cookie")
                    .iter()
                    .collect::<Vec<_>>(),
                ["a=1", "b=2"]
            );
            assert!(body.is_empty() || reply.header("content-length") == "3");
        }
    }
}

#[tokio::test]
async fn bodies_are_streamed_and_trailers_pass_unless_they_claim_an_identity() {
    for config in ["", "upstream_protocol = 'http2'"] {
        let (_authority, proxy, token) = start(config).await;
        for version in [H1, H2] {
            let ((up, request_body), (down, response_body)) = (pipe(), pipe());
            let request =
                Fronted::request(version, "POST", "/held", &token).header("te", "trailers");
            let service = async {
                proxy
                    .backend
                    .next_call()
                    .await
                    .answer(200, &[("trailer", "x-sum")], response_body)
            };
            let (response, mut sent) = tokio::join!(
                proxy.send(request.header("trailer", "x-auth-subject"), request_body),
                service
            );
            let mut received = response.into_body();
            for text in ["one", "two"] {
                up.send(text).await;
                assert_eq!(next_piece(&mut sent).await, Piece::Data(text.into()));
                down.send(text).await;
                assert_eq!(next_piece(&mut received).await, Piece::Data(text.into()));
            }
            up.end_with("x-auth-subject", "root").await;
            assert_eq!(next_piece(&mut sent).await, Piece::End);
            down.end_with("x-sum", "6").await;
            assert!(
                matches!(next_piece(&mut received).await, Piece::Trailers(trailers) if trailers["x-sum"] == "6")
            );
        }
    }
}

#[tokio::test]
async fn old_and_unusual_framings_are_understood() {
    let (_authority, proxy, _) = start("public_path = ['/']").await;
    let chunked = "transfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    let closing = "HTTP/1.1\r\nhost: service.test\r\nconnection: close\r\n";
    for request in [
        "POST / HTTP/1.0\r\ncontent-length: 2\r\n\r\nhi".to_owned(),
        format!("GET / {closing}{chunked}"),
        format!("POST / {closing}content-length: 1\r\n{chunked}"),
        format!("POST / {closing}expect: 100-continue\r\ncontent-length: 2\r\n\r\nhi"),
        format!(
            "POST http://service.test {closing}connection: content-length\r\ncontent-length: 2\r\n\r\nhi"
        ),
    ] {
        let (mut stream, mut reply) = (
            tokio::net::TcpStream::connect(proxy.address())
                .await
                .unwrap(),
            String::new(),
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        in_time("a reply", stream.read_to_string(&mut reply))
            .await
            .unwrap();
        assert!(
            reply.contains(r#""body":"hi""#) && reply.contains(r#""target":"/""#),
            "{request}\n{reply}"
        );
    }
}

#[tokio::test]
async fn connections_to_the_service_are_shared_between_clients() {
    // A connection may still be on its way back to the pool when the next request comes.
    for (config, most) in [("workers = 1", 3), ("upstream_protocol = 'http2'", 1)] {
        let (_authority, proxy, token) = start(config).await;
        for (version, method, body) in
            [(H1, "GET", ""), (H2, "POST", "new"), (H1, "HEAD", "")].repeat(10)
        {
            assert_eq!(
                proxy
                    .fetch(Fronted::request(version, method, "/", &token), full(body))
                    .await
                    .status,
                200
            );
        }
        assert!(
            proxy.backend.connections() <= most,
            "{} connections",
            proxy.backend.connections()
        );
    }
}

#[tokio::test]
async fn a_full_http2_connection_holds_up_no_request() {
    let (_authority, proxy, token) = start("upstream_protocol = 'http2'").await;
    let service = async {
        let calls = join_all((0..250).map(|_| proxy.backend.next_call())).await;
        calls
            .into_iter()
            .for_each(|call| drop(call.answer(200, &[], full(""))));
    };
    let (replies, ()) = tokio::join!(
        join_all((0..250).map(|_| proxy.get("/held", &token))),
        service
    );
    assert!(replies.iter().all(|reply| reply.status == 200));
    assert_eq!(proxy.backend.connections(), 3);
}

#[tokio::test]
async fn the_service_may_listen_on_a_unix_socket() {
    let authority = Authority::start().await;
    let backend = Backend::at(Address::Unix(authority.dir().join("service.sock"))).await;
    let proxy = Fronted::before(&backend.url(), backend, Sidecar::builder(&authority), "").await;
    let token = authority.admin().sign_in("ann").await.access_token;
    assert_eq!(
        proxy.get("/", &token).await.json()["headers"]["x-auth-subject"],
        "ann"
    );
}

#[tokio::test]
async fn an_upload_that_outlasts_the_head_of_its_response_is_not_taken_for_a_slow_head() {
    let (_authority, proxy, token) = start("").await;
    let ((up, request_body), (down, response_body)) = (pipe(), pipe());
    let service = async {
        proxy
            .backend
            .next_call()
            .await
            .answer(200, &[], response_body)
    };
    let (response, mut sent) = tokio::join!(
        proxy.send(Fronted::request(H1, "PUT", "/held", &token), request_body),
        service
    );

    let (started, mut pace) = (Instant::now(), tokio::time::interval(SECOND / 4));
    while started.elapsed() < countersign_shared::limits::HEADER_TIMEOUT + 2 * SECOND {
        pace.tick().await;
        up.send("more").await;
        assert_eq!(next_piece(&mut sent).await, Piece::Data("more".into()));
    }
    down.send("stored").await;
    assert_eq!(
        next_piece(&mut response.into_body()).await,
        Piece::Data("stored".into())
    );
}
