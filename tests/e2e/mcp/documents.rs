//! Client ID metadata documents, from a server on loopback.

use super::*;
use crate::openid::CALLBACK;
use crate::openid::chromium::{in_chromium, start_reachable};
use tokio::net::{TcpListener, TcpStream};

/// Serves whole HTTP replies from files, over TLS.
struct Publisher {
    _server: Process,
    certificates: Certificates,
    port: Port,
}

async fn listening(port: &Port) {
    eventually("a server to listen", async || {
        TcpStream::connect(port.address()).await.is_ok()
    })
    .await;
}

impl Publisher {
    async fn start() -> Option<Self> {
        let (certificates, port) = (Certificates::make().await?, Port::claim());
        let line = format!(
            "s_server -HTTP -cert server.pem -key server.key -accept {}",
            port.address()
        );
        let mut openssl = tools::find("openssl")?;
        let server = Process::spawn(
            openssl
                .current_dir(certificates.path(""))
                .args(line.split(' ')),
        );
        listening(&port).await;
        Some(Self {
            _server: server,
            certificates,
            port,
        })
    }

    fn settings(&self) -> String {
        let ca_file = self.certificates.path("ca.pem");
        format!(
            "metadata_documents = true\nprivate_document_hosts = ['127.0.0.1']\nca_file = {ca_file:?}"
        )
    }

    /// Returns its URL.
    fn publish(&self, name: &str, status: &str, changes: Value) -> String {
        let url = format!("https://{}/{name}", self.port.address());
        let usual = json!({
            "client_id": url,
            "client_name": "Example client",
            "redirect_uris": [CALLBACK, "http://127.0.0.1/callback"],
        });
        let body = jwt::patched(usual, changes).to_string();
        let reply = format!(
            "HTTP/1.0 {status}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        std::fs::write(self.certificates.path(name), reply).unwrap();
        url
    }
}

#[tokio::test]
async fn the_sdks_client_is_known_by_its_document() {
    let (Some(mut script), Some(mut node)) = (in_chromium("mcp_client.js"), tools::find("node"))
    else {
        return;
    };
    let Some(publisher) = Publisher::start().await else {
        return;
    };
    let (proxy, service) = (Port::claim(), Port::claim());
    // The client adds a slash to it.
    let resource = format!("http://{}", proxy.address());
    let authority = start_reachable(&outside(&resource, &publisher.settings())).await;
    let server = authority.write(
        "server.mjs",
        include_str!("../../../examples/mcp/server.js"),
    );
    let packages = concat!(env!("CARGO_MANIFEST_DIR"), "/node/node_modules");
    std::os::unix::fs::symlink(packages, authority.dir().join("node_modules")).unwrap();
    let _server = Process::spawn(node.arg(server).arg(service.address().port().to_string()));
    listening(&service).await;
    let rules =
        format!("resource_url = '{resource}'\nroutes = [{{ path = '/', scopes = ['tools'] }}]");
    let _sidecar = Sidecar::builder(&authority)
        .audience(&resource)
        .flag("--config", authority.write("sidecar.toml", rules))
        .flag("--upstream", format!("http://{}", service.address()))
        .flag("--proxy-listen", proxy.address().to_string())
        .start()
        .await;
    script.args([
        resource,
        publisher.publish("client.json", "200 OK", json!({})),
    ]);
    call_until_revoked(script, &authority.admin()).await;
}

#[tokio::test]
async fn a_barred_client_does_not_come_back_through_its_document() {
    let Some(publisher) = Publisher::start().await else {
        return;
    };
    let authority = openid::start(&outside(RESOURCE, &publisher.settings())).await;
    let mut browser = registered(&authority, ANN).await;
    let url = publisher.publish("client.json?method=none", "200 OK", json!({}));
    let app = public(&authority, &url);
    let page = app.ask(&mut browser, &[]).await;
    page.says(200, "published by 127.0.0.1");
    assert_eq!(cli(&authority, "app list").await["applications"], json!([]));
    let tokens = ok(app
        .redeem(&consent(&app, &mut browser, &[]).await, &[])
        .await);
    let tokens = ok(app.refresh(&tokens, &[]).await);

    cli(&authority, &format!("app delete {url}")).await;
    assert_eq!(
        authority.admin().verdict(access(&tokens)).await,
        Err(Reason::TokenRevoked)
    );
    app.ask(&mut browser, &[]).await.says(400, "barred");
    browser
        .submit(&page, CONSENT, &[("decision", "allow")])
        .await
        .says(400, "barred");
    let other_query = public(&authority, &url.replace("none", "other"));
    other_query.ask(&mut browser, &[]).await.says(400, "barred");
    let no_client = ["app", "delete", "https://Client.test/client.json"];
    assert_says(&authority.cli(&no_client).await.failure(), "lower case");
    for spelling in ["/./client", "//client", "/%63lient"] {
        let respelt = public(&authority, &url.replace("/client", spelling));
        respelt
            .ask(&mut browser, &[])
            .await
            .says(400, "plain https URL");
    }

    cli(&authority, &format!("app allow {url}")).await;
    ok(app
        .redeem(&consent(&app, &mut browser, &[]).await, &[])
        .await);
    assert_ne!(app.refresh(&tokens, &[]).await.status, 200);
}

#[tokio::test]
async fn a_document_that_redirects_or_is_anothers_or_too_long_is_refused() {
    let Some(publisher) = Publisher::start().await else {
        return;
    };
    let authority = openid::start(&outside(RESOURCE, &publisher.settings())).await;
    let mut browser = Browser::new(&[authority.http()]);
    let moved_from = format!("https://{}/0", publisher.port.address());
    let target = publisher.publish("target", "200 OK", json!({"client_id": moved_from}));
    let cases = [
        (
            &*format!("302 Found\r\nLocation: {target}"),
            json!({}),
            "302",
        ),
        ("200 OK", json!({"client_id": target}), "not its own URL"),
        ("200 OK", json!({"padding": "x".repeat(33 << 10)}), "32 KiB"),
        ("200 OK", json!({"client_secret": "x"}), "must be none"),
        ("200 OK", json!({"redirect_uris": null}), "redirect_uris"),
    ];
    for (at, (status, changes, words)) in cases.into_iter().enumerate() {
        let app = public(
            &authority,
            &publisher.publish(&at.to_string(), status, changes),
        );
        app.ask(&mut browser, &[]).await.says(400, words);
    }
}

#[tokio::test]
async fn no_connection_is_made_to_an_address_that_is_not_public() {
    use futures_util::FutureExt;
    let authority = openid::start(&outside(RESOURCE, "metadata_documents = true")).await;
    let mut browser = Browser::new(&[authority.http()]);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    for host in ["127.0.0.1", "localhost", "[::ffff:7f00:1]"] {
        let app = public(&authority, &format!("https://{host}:{port}/client.json"));
        app.ask(&mut browser, &[])
            .await
            .says(400, "no public address");
    }
    assert!(listener.accept().now_or_never().is_none());
}
