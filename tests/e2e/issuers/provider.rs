//! A real OpenID provider.

use super::*;
use countersign_shared::listen::Address;

#[tokio::test]
async fn a_token_of_oidc_provider_is_accepted_outlives_a_key_rotation_and_can_be_revoked() {
    let Some(mut node) = tools::node_with_packages() else {
        return;
    };
    let port = Port::claim();
    let mut provider = Process::spawn(
        node.arg("tests/node/provider.js")
            .arg(port.address().port().to_string()),
    );
    eventually("the provider to listen", async || {
        assert!(!provider.has_exited(), "the provider did not start");
        provider.stdout().contains("listening")
    })
    .await;
    let post = async |path, body| {
        let form = [("content-type", "application/x-www-form-urlencoded")];
        let reply = http::Connection::open(&Address::Tcp(port.address()))
            .await
            .send("POST", path, &form, body)
            .await;
        assert_eq!(reply.status, 200, "{reply:?}");
        reply
    };
    let mint = async || {
        let grant =
            "grant_type=client_credentials&client_id=reports&client_secret=secret&scope=read";
        post("/token", grant).await.json()["access_token"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let config = format!(
        "[[issuers]]\nrealm = 'oidc'\niss = 'http://{0}'\njwks_url = 'http://{0}/jwks'\nfetch_every = '1s'
        algorithms = ['RS256']\nmax_token_lifetime = '10m'\naccess_typ = 'at+jwt'",
        port.address()
    );
    let rig = Rig::launch(&config, "oidc").await;

    let (old, spared) = (mint().await, mint().await);
    rig.sidecar.comes_to(Ok(()), &old).await;
    let reply = rig.sidecar.auth(&old).await;
    let identity = [
        "x-auth-subject",
        "x-auth-realm",
        "x-auth-scope",
        "x-auth-client",
    ]
    .map(|name| reply.header(name));
    assert_eq!(identity, ["reports", "oidc", "read", "reports"]);

    post("/rotate", "").await;
    let new = mint().await;
    assert_ne!(jwt::header(&new)["kid"], jwt::header(&old)["kid"]);
    eventually("the new key to arrive", async || {
        assert_eq!(rig.sidecar.verdict(&old).await, Ok(()));
        rig.sidecar.verdict(&new).await.is_ok()
    })
    .await;

    rig.revoke("", Target::Token(old.clone())).await;
    assert_eq!(
        [rig.verdict(&old).await, rig.verdict(&spared).await],
        [REVOKED, Ok(())]
    );

    post("/retire", "").await;
    eventually("the old key to go", async || {
        rig.sidecar.verdict(&spared).await.is_err()
    })
    .await;
    assert_eq!(rig.verdict(&new).await, Ok(()));
    rig.revoke("oidc", Target::Subject("reports".into())).await;
    assert_eq!(rig.verdict(&new).await, REVOKED);
}
