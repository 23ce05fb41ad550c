//! Hop-by-hop headers, and those that say where a request came from.

use super::{H1, H2, start};
use crate::prelude::*;
use countersign_tests::backend::full;

const HEARSAY: &[(&str, &str)] = &[
    ("x-forwarded-for", "192.0.2.1"),
    ("x-forwarded-for", "192.0.2.2"),
    ("x-forwarded-proto", "https"),
    ("x-forwarded-host", "shop.test"),
    ("x_forwarded_port", "443"),
    ("x-real-ip", "192.0.2.1"),
    ("forwarded", "for=192.0.2.1"),
];

async fn seen_with(config: &str, headers: &[(&str, &str)]) -> Value {
    let (_authority, proxy, _) = start(&format!("public_path = ['/']\n{config}")).await;
    proxy.connect().await.get("/", headers).await.json()["headers"].take()
}

fn only_ours() -> Value {
    json!({"host": "localhost", "x-forwarded-for": "127.0.0.1", "x-forwarded-host": "localhost", "x-forwarded-proto": "http"})
}

#[tokio::test]
async fn a_requests_hop_by_hop_headers_stop_at_the_proxy() {
    let headers = [
        (
            "connection",
            "Upgrade, X-Hop, HTTP2-Settings, x-forwarded-for, host",
        ),
        ("x-hop", "1"),
        ("upgrade", "h2c"),
        ("http2-settings", "AAMAAABk"),
        ("keep-alive", "timeout=5"),
        ("proxy-connection", "keep-alive"),
        ("proxy-authorization", "Basic YTpi"),
        ("te", "gzip"),
    ];
    assert_eq!(seen_with("", &headers).await, only_ours());
}

#[tokio::test]
async fn a_responses_hop_by_hop_headers_stop_at_the_proxy() {
    let (_authority, proxy, token) = start("").await;
    let hops = [
        ("connection", "x-hop"),
        ("x-hop", "1"),
        ("keep-alive", "timeout=5"),
        ("proxy-authenticate", "Basic"),
    ];
    for version in [H1, H2] {
        let service = async {
            proxy
                .backend
                .next_call()
                .await
                .answer(200, &hops, full("hi"))
        };
        let (reply, _) = tokio::join!(
            proxy.fetch(Fronted::request(version, "GET", "/held", &token), full("")),
            service
        );
        assert!(
            reply.body == "hi"
                && hops
                    .iter()
                    .all(|(name, _)| !reply.headers.contains_key(*name)),
            "{reply:?}"
        );
    }
}

#[tokio::test]
async fn an_untrusted_peers_account_of_the_client_is_replaced() {
    for config in ["", "trusted_proxy = ['10.0.0.0/8']"] {
        assert_eq!(seen_with(config, HEARSAY).await, only_ours());
    }
}

#[tokio::test]
async fn a_trusted_proxys_account_of_the_client_is_extended() {
    let seen = seen_with("trusted_proxy = ['10.0.0.0/8', '127.0.0.1']", HEARSAY).await;
    assert_eq!(seen["x-forwarded-for"], "192.0.2.1, 192.0.2.2, 127.0.0.1");
    HEARSAY[2..]
        .iter()
        .for_each(|(name, value)| assert_eq!(seen[name], *value));
}

#[tokio::test]
async fn the_cookie_crumbs_of_http2_are_joined() {
    let (_authority, proxy, token) = start("token_cookie = 'at'").await;
    let request = Fronted::request(H2, "GET", "/", "")
        .header("cookie", "a=1")
        .header("cookie", format!("at={token}"));
    assert_eq!(
        proxy.fetch(request, full("")).await.json()["headers"]["cookie"],
        format!("a=1; at={token}")
    );
}
