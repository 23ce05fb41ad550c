//! Finding an issuer's keys from inside a company's network, or a cluster.

use super::*;

#[tokio::test]
async fn keys_are_discovered_compressed_with_a_renewed_bearer_token_and_through_the_proxy_of_the_environment()
 {
    let (Some(files), Some(mut python)) = (Certificates::make().await, tools::python()) else {
        return;
    };
    let (issuer, port, proxy) = (
        Foreign::new("idp", &Clock::system()),
        Port::claim(),
        Port::claim(),
    );
    let token_file = issuer.file("first\n");
    python
        .arg("tests/python/issuer_server.py")
        .args([&port, &proxy].map(|port| port.address().port().to_string()));
    python
        .args(["server.pem", "server.key"].map(|name| files.path(name)))
        .arg(token_file.trim_matches('\''));
    let server = Process::spawn(python.arg(json!({"keys": [issuer.jwk()]}).to_string()));
    let seen = |words: &str| server.stdout().matches(words).count();
    eventually("the issuer to listen", async || seen("listening") > 0).await;

    let iss = |path: &str| format!("https://{}/{path}", port.address());
    let start = async |path: &str, no_proxy: &str| {
        let more = format!(
            "ca_file = {:?}\nbearer_token_file = {token_file}\nfetch_every = '1s'",
            files.path("ca.pem")
        );
        let through = format!("http://me:pw@{}", proxy.address());
        let variables = [
            ("HTTPS_PROXY", &*through),
            ("NO_PROXY", no_proxy),
            ("no_proxy", no_proxy),
        ];
        Authority::builder()
            .config(issuer.table(&more).replace("https://idp.test", &iss(path)))
            .env(&variables)
            .start()
            .await
    };
    let accepts = async |authority: &Authority, path: &str| {
        authority
            .admin()
            .verdict(&issuer.token(json!({"iss": iss(path)})))
            .await
            .is_ok()
    };

    let direct = start("openid", "127.0.0.1").await;
    eventually("the keys", async || accepts(&direct, "openid").await).await;
    issuer.file("second");
    eventually("a fetch with the new token", async || {
        seen("/keys second") > 0
    })
    .await;
    assert_eq!(seen("tunnel"), 0);

    let proxied = start("oauth", "elsewhere.test").await;
    eventually("the keys", async || accepts(&proxied, "oauth").await).await;
    assert!(seen("tunnel") > 0);

    let misled = start("other", "127.0.0.1").await;
    misled.logs("that of another issuer").await;
    assert!(!accepts(&misled, "other").await);
}
