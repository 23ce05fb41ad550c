//! The example of `examples/browser`, with its own configuration, in Chromium.

use super::*;

#[tokio::test]
async fn in_chromium_a_user_registers_calls_refreshes_and_signs_out_and_other_origins_cannot_act() {
    let (Some(mut node), Some(chromium)) = (tools::node_with_packages(), tools::find("chromium")) else { return };
    let (proxy, upstream) = (Port::claim(), Port::claim());
    let page = format!("http://{}", proxy.address());
    let config = include_str!("../../../examples/browser/authority.toml").replace("http://127.0.0.1:8080", &page);
    let authority = Authority::builder().config(config).start().await;
    let routes = format!("http://{}", authority.http());

    let mut service = tools::find("node").unwrap();
    service.args(["examples/browser/service.mjs", &upstream.address().port().to_string(), &routes]);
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

    // Each step gets the harness's full patience.
    let mut script = Process::spawn(node.arg("tests/node/browser.js").arg(chromium.get_program()).args([page, routes]));
    while !script.has_exited() {
        let steps = script.stdout();
        eventually("the browser's next step", async || script.has_exited() || script.stdout() != steps).await;
    }
    assert!(script.finish().await.success().ends_with("refused after signing out\n"));
}
