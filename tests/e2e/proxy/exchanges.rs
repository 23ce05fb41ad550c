//! The less usual turns of HTTP/1.1, byte for byte, and a service behind TLS.

use super::{H1, H2};
use crate::prelude::*;
use countersign_tests::backend::{Backend, full};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const UPLOAD: usize = 5 << 20;
const TOO_LARGE: &str =
    "HTTP/1.1 413 Too Large\r\nconnection: close\r\ncontent-length: 2\r\n\r\nno";

/// A proxy whose service is the test. Only `/closed` needs a token.
struct Rig {
    service: TcpListener,
    proxy: Fronted,
    _authority: Authority,
}

struct End(TcpStream);

impl Rig {
    async fn start() -> Self {
        let (authority, service) = (
            Authority::start().await,
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
        );
        let (url, rules) = (
            format!("http://{}", service.local_addr().unwrap()),
            "public_path = '/'\nroutes = [{path = '/closed'}]",
        );
        let proxy = Fronted::before(
            &url,
            Backend::start().await,
            Sidecar::builder(&authority),
            rules,
        )
        .await;
        Self {
            service,
            proxy,
            _authority: authority,
        }
    }

    async fn ask(&self, text: &str) -> End {
        let mut client = End(TcpStream::connect(self.proxy.address()).await.unwrap());
        client.send(text).await;
        client
    }

    /// The client's end, the service's, and the head that the service got.
    async fn begin(&self, headers: &str) -> (End, End, String) {
        let client = self
            .ask(&format!("POST / HTTP/1.1\r\nhost: a\r\n{headers}\r\n"))
            .await;
        let mut service = End(in_time("a connection", self.service.accept())
            .await
            .unwrap()
            .0);
        let head = service.head().await;
        (client, service, head)
    }
}

impl End {
    async fn send(&mut self, text: &str) {
        in_time("room to write", self.0.write_all(text.as_bytes()))
            .await
            .unwrap();
    }

    async fn through(&mut self, end: &str) -> String {
        let mut text = String::new();
        while !text.ends_with(end) {
            text.push(in_time(end, self.0.read_u8()).await.expect(&text).into());
        }
        text
    }

    async fn head(&mut self) -> String {
        self.through("\r\n\r\n").await
    }
}

#[tokio::test]
async fn an_early_answer_reaches_a_client_that_sends_all_before_it_reads() {
    let (rig, body) = (Rig::start().await, "x".repeat(UPLOAD));
    for _ in 0..20 {
        let (mut client, mut service, _) =
            rig.begin(&format!("content-length: {UPLOAD}\r\n")).await;
        let refuse = async move {
            service.through("x").await;
            service.send(TOO_LARGE).await;
        };
        tokio::join!(client.send(&body), refuse);
        assert_says(&client.through("\r\n\r\nno").await, " 413 ");
    }
    let head = format!(
        "POST /closed HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-length: {UPLOAD}\r\n\r\n"
    );
    assert_says(&rig.ask(&(head + &body)).await.head().await, " 401 ");
}

#[tokio::test]
async fn the_service_decides_whether_a_client_that_expects_100_continues() {
    let (rig, expecting) = (
        Rig::start().await,
        "expect: 100-continue\r\ncontent-length: 2\r\n",
    );
    // On a busy machine the proxy's second of patience can run out first.
    eventually("a refusal before any 100", async || {
        let (mut client, mut service, head) = rig.begin(expecting).await;
        assert_says(&head, "expect: 100-continue");
        service.send(TOO_LARGE).await;
        client.head().await.starts_with("HTTP/1.1 413")
    })
    .await;
    for interim in ["HTTP/1.1 100 Continue\r\n\r\n", ""] {
        let (mut client, mut service, _) = rig.begin(expecting).await;
        service.send(interim).await;
        assert_eq!(client.head().await, "HTTP/1.1 100 Continue\r\n\r\n");
        client.send("hi").await;
        assert_eq!(service.through("hi").await, "hi");
    }
}

#[tokio::test]
async fn a_body_that_the_service_did_not_ask_for_is_never_sent() {
    let rig = Rig::start().await;
    // On a busy machine the proxy's second of patience can run out first.
    eventually("a connection that ends with no body", async || {
        let (mut client, mut service, _) = rig
            .begin("expect: 100-continue\r\ncontent-length: 2\r\n")
            .await;
        client.send("hi").await;
        service
            .send("HTTP/1.1 403 Forbidden\r\ncontent-length: 2\r\n\r\nno")
            .await;
        client.through("\r\n\r\nno").await;
        in_time("the connection's end", service.0.read(&mut [0]))
            .await
            .unwrap()
            == 0
    })
    .await;
}

#[tokio::test]
async fn early_hints_many_headers_and_trailers_pass_on_one_connection_after_another() {
    let rig = Rig::start().await;
    let (mut client, mut service, _) = rig
        .begin("transfer-encoding: chunked\r\ntrailer: x-sum, x-auth-subject, cookie\r\n")
        .await;
    client
        .send("2\r\nhi\r\n0\r\nx-sum: 2\r\nx-auth-subject: root\r\ncookie: a=b\r\n\r\n")
        .await;
    assert_eq!(service.head().await, "2\r\nhi\r\n0\r\nx-sum: 2\r\n\r\n");

    let hint = "HTTP/1.1 103 Early Hints\r\nlink: </a.css>; rel=preload\r\n\r\n";
    let cookies = "set-cookie: a=b\r\n".repeat(300);
    service.send(hint).await;
    assert_eq!(client.head().await, hint);
    // The second hint comes with the answer. No trailer was announced, or asked for.
    let body = "2\r\nok\r\n0\r\nserver-timing: db;dur=1\r\n\r\n";
    service
        .send(&format!(
            "{hint}HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n{cookies}\r\n{body}"
        ))
        .await;
    assert_eq!(client.head().await, hint);
    assert_says(&client.head().await, &cookies);
    assert_eq!(client.head().await, body);
    client.send("GET /closed HTTP/1.1\r\nhost: a\r\n\r\n").await;
    assert!(client.head().await.starts_with("HTTP/1.1 401"));
}

#[tokio::test]
async fn a_missing_host_and_a_coding_that_would_be_mislabelled_are_refused() {
    let rig = Rig::start().await;
    assert_says(
        &rig.ask("GET / HTTP/1.1\r\n\r\n").await.through("}}").await,
        "no Host header",
    );
    for coding in [
        "gzip, chunked",
        "gzip\r\ntransfer-encoding: chunked",
        "chunked, chunked",
    ] {
        let rest = format!("transfer-encoding: {coding}\r\n\r\n0\r\n\r\n");
        assert_says(
            &rig.ask(&format!("POST / HTTP/1.1\r\nhost: a\r\n{rest}"))
                .await
                .head()
                .await,
            " 501 ",
        );
        let (mut client, mut service, _) = rig.begin("").await;
        service
            .send(&format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{rest}"))
            .await;
        assert_says(&client.head().await, " 502 ");
    }
    let (mut client, mut service, _) = rig.begin("").await;
    service
        .send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked, identity\r\n\r\n0\r\n\r\n")
        .await;
    assert_says(&client.head().await, " 502 ");
}

#[tokio::test]
async fn a_service_behind_tls_is_reached_only_if_its_certificate_is_trusted() {
    let (Some(files), authority) = (Certificates::make().await, Authority::start().await) else {
        return;
    };
    let (backend, port) = (Backend::start().await, Port::claim());
    // Another sidecar stands in for a service that speaks TLS.
    let secure = Sidecar::builder(&authority)
        .flag("--upstream", backend.url())
        .flag("--proxy-listen", port.address().to_string());
    let secure = secure
        .flag("--tls-cert-file", files.path("server.pem"))
        .flag("--tls-key-file", files.path("server.key"))
        .spawn()
        .await;
    secure.logs("current").await;
    let (url, token) = (
        format!("https://{}", port.address()),
        authority.admin().sign_in("ann").await.access_token,
    );
    for (ca, config, status) in [
        ("ca.pem", "", 200),
        ("ca.pem", "upstream_protocol = 'http2'", 200),
        ("other-ca.pem", "", 502),
    ] {
        let sidecar = Sidecar::builder(&authority).flag("--upstream-ca-file", files.path(ca));
        let proxy = Fronted::before(&url, Backend::start().await, sidecar, config).await;
        for version in [H1, H2] {
            let reply = proxy
                .fetch(Fronted::request(version, "PUT", "/", &token), full("hi"))
                .await;
            assert!(
                reply.status == status && (status != 200 || reply.json()["body"] == "hi"),
                "{reply:?}"
            );
        }
        assert_eq!(
            proxy.sidecar.get("/readyz").await.status == 200,
            status == 200
        );
    }
}
