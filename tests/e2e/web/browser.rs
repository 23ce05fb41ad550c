//! Chromium, on the example of `examples/browser` and on pages of other origins.

use super::*;

#[tokio::test]
async fn in_chromium_a_user_registers_calls_refreshes_and_signs_out_and_other_origins_cannot_act() {
    let (Some(mut node), Some(chromium)) = (tools::node_with_packages(), tools::find("chromium"))
    else {
        return;
    };
    let (proxy, upstream) = (Port::claim(), Port::claim());
    let page = format!("http://{}", proxy.address());
    let config = include_str!("../../../examples/browser/authority.toml")
        .replace("http://127.0.0.1:8080", &page);
    let authority = Authority::builder().config(config).start().await;
    let routes = format!("http://{}", authority.http());

    let mut service = tools::find("node").unwrap();
    service.args([
        "examples/browser/service.mjs",
        &upstream.address().port().to_string(),
        &routes,
    ]);
    let mut service = Process::spawn(&mut service);
    let _sidecar = Sidecar::builder(&authority)
        .flag("--config", "examples/browser/sidecar.toml")
        .flag("--upstream", format!("http://{}", upstream.address()))
        .flag("--proxy-listen", proxy.address().to_string())
        .start()
        .await;
    eventually("the service to listen", async || {
        assert!(!service.has_exited(), "the service did not start");
        service.stdout().contains("listening")
    })
    .await;

    let mut script = Process::spawn(
        node.arg("tests/node/browser.js")
            .arg(chromium.get_program())
            .args([page, routes]),
    );
    let steps = script.follow().await.success();
    assert!(steps.ends_with("refused after signing out\n"));
}

#[tokio::test]
async fn in_chromium_another_origin_reads_a_refusal_and_opens_a_stream_and_a_new_cookie_domain_leaves_one_cookie()
 {
    let (Some(mut node), Some(chromium)) = (tools::node_with_packages(), tools::find("chromium"))
    else {
        return;
    };
    let ((host_only, _), (domain, _)) = tokio::join!(
        start("cookies = true"),
        start("cookies = true\ncookie_domain = 'shop.localhost'")
    );
    let service = Mock::start(|head, _| {
        let subject = head
            .headers
            .get("x-auth-subject")
            .map(|subject| subject.to_str().unwrap());
        let reply = ::http::Response::builder().header("access-control-allow-origin", "*");
        let reply = reply.header(
            "content-type",
            if subject.is_some() {
                "text/event-stream"
            } else {
                "text/html"
            },
        );
        reply
            .body(format!(
                "data: {} {}\n\n",
                subject.unwrap_or_default(),
                head.uri
            ))
            .ok()
    });
    let service = service.await;
    let rules = format!(
        "token_query = 'access_token'\ncors_origins = ['http://app.shop.localhost:{}']",
        service.address().port()
    );
    let (upstream, unused) = (
        format!("http://{}", service.address()),
        backend::Backend::start().await,
    );
    let proxy = Fronted::before(&upstream, unused, Sidecar::builder(&host_only), &rules).await;
    let token = host_only.admin().sign_in("ann").await.access_token;
    let [page, front, first, second] = [
        service.address(),
        proxy.address(),
        host_only.http(),
        domain.http(),
    ]
    .map(|at| at.port().to_string());
    run(node
        .arg("tests/node/origins.js")
        .arg(chromium.get_program())
        .args([page, front, token, first, second]))
    .await
    .success();
}
