//! What browsers need of a refusal, and of a stream.

use super::Ways;
use crate::prelude::*;
use countersign_shared::listen::Address;

const ORIGINS: &str =
    "token_cookie = 'at'\ntrusted_origins = ['https://app.test']\ncors_origins = ['https://docs.test']
    routes = [{path = '/admin', scopes = 'admin'}]";

#[tokio::test]
async fn a_listed_origin_can_read_a_refusal_and_no_other_can() {
    let ways = Ways::start(ORIGINS).await;
    let token = ways.token(&[], json!({})).await;
    for (status, token) in [(401, ""), (403, &token)] {
        for origin in ["https://app.test", "https://docs.test"] {
            for reply in ways
                .expect(status, "GET /admin", token, &[("origin", origin)])
                .await
            {
                assert_eq!(reply.header("access-control-allow-origin"), origin);
                assert_eq!(
                    (
                        reply.header("access-control-allow-credentials"),
                        reply.header("vary")
                    ),
                    ("true", "origin")
                );
                assert_says(
                    reply.header("access-control-expose-headers"),
                    "www-authenticate",
                );
            }
        }
        for reply in ways
            .expect(
                status,
                "GET /admin",
                token,
                &[("origin", "https://other.test")],
            )
            .await
        {
            assert!(!reply.headers.contains_key("access-control-allow-origin"));
        }
    }
    // Reading a refusal is not acting with the cookie, and what passes is the service's to share.
    ways.expect(
        403,
        "POST /",
        "",
        &[
            ("origin", "https://docs.test"),
            ("cookie", &format!("at={token}")),
        ],
    )
    .await;
    for reply in ways
        .expect(200, "GET /", &token, &[("origin", "https://docs.test")])
        .await
    {
        assert!(!reply.headers.contains_key("access-control-allow-origin"));
    }
    let call = [
        ("origin", "https://docs.test"),
        ("content-type", "application/grpc-web+proto"),
    ];
    for address in [ways.proxy.address(), ways.layer] {
        let reply = http::Connection::open(&Address::Tcp(address))
            .await
            .send("POST", "/a.B/C", &call, "")
            .await;
        assert_eq!(
            (reply.header("grpc-status"), reply.header("content-type")),
            ("16", call[1].1)
        );
        assert_says(
            reply.header("access-control-expose-headers"),
            "grpc-status, grpc-message",
        );
    }
}

#[tokio::test]
async fn any_origin_can_be_let_read_a_refusal_but_not_with_cookies() {
    for reply in Ways::start("cors_origins = ['*']")
        .await
        .expect(401, "GET /", "", &[("origin", "https://a.test")])
        .await
    {
        assert_eq!(reply.header("access-control-allow-origin"), "*");
        assert!(
            !reply
                .headers
                .contains_key("access-control-allow-credentials")
        );
    }
}

#[tokio::test]
async fn a_token_in_the_query_opens_only_a_stream_and_reaches_neither_the_service_nor_the_log() {
    let ways =
        Ways::start("token_query = 't'\nroutes = [{path = '/open', access = 'public'}]").await;
    let token = ways.token(&[], json!({})).await;
    let (events, socket) = (
        [("accept", "text/event-stream")],
        [("sec-websocket-version", "13")],
    );
    for headers in [events, socket] {
        for (asked, seen) in [
            ("/?t={}", "/"),
            ("/a?x=%2F&t={}&at=1&t={}", "/a?x=%2F&at=1"),
            ("/open?t={}", "/open"),
        ] {
            for reply in ways
                .expect(
                    200,
                    &format!("GET {}", asked.replace("{}", &token)),
                    "",
                    &headers,
                )
                .await
            {
                assert_eq!(reply.json()["target"], seen);
            }
        }
    }
    let line = format!("GET /?t={token}");
    ways.expect(401, &line, "", &[]).await;
    ways.expect(401, &line.replace("GET", "POST"), "", &events)
        .await;
    ways.expect(400, &format!("{line}&t=other"), "", &events)
        .await;
    let unasked = Fronted::start(Sidecar::builder(&ways.authority), "").await;
    assert_eq!(
        unasked
            .connect()
            .await
            .get(&line["GET ".len()..], &events)
            .await
            .status,
        401
    );

    let (_client, _service) = ways.proxy.websocket(&format!("/held?t={token}"), "").await;
    assert!(!ways.proxy.sidecar.log().contains(&token));
}
