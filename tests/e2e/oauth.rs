//! The standard endpoints.

use crate::{prelude::*, tls::Secured};
use countersign_shared::listen::Address;

pub async fn post(
    authority: &Authority,
    path: &str,
    (name, key): (&str, &str),
    form: &str,
) -> http::Reply {
    let body = format!("client_id={name}&client_secret={key}&{form}");
    let headers = [("content-type", "application/x-www-form-urlencoded")];
    http::Connection::open(&Address::Tcp(authority.http()))
        .await
        .send("POST", path, &headers, &body)
        .await
}

#[tokio::test]
async fn openid_client_discovers_gets_refreshes_introspects_and_revokes_over_tls() {
    let (Some(mut node), Some(authority)) = (tools::node_with_packages(), Secured::start().await)
    else {
        return;
    };
    let created = authority
        .admin("client create web --role issuer,service --audience api --scope read")
        .await;
    let key = authority
        .place
        .write("web.key", created["api_key"].as_str().unwrap());
    let pair = authority.with_key("token issue --subject ann", &key).await;
    node.env("NODE_EXTRA_CA_CERTS", authority.files.path("ca.pem"));
    node.args([
        "tests/node/oauth.js",
        &format!("https://{}", authority.place.http()),
        "web",
    ])
    .arg(key);
    run(node.arg(pair["refresh_token"].as_str().unwrap()))
        .await
        .success();
}

#[tokio::test]
async fn a_clients_own_token_never_passes_for_a_users_and_dies_with_the_client() {
    let authority = Authority::start().await;
    let (api, users) = (authority.admin(), Sidecar::start(&authority).await);
    let services = Sidecar::builder(&authority)
        .flag("--realm", "clients")
        .start()
        .await;
    let (key, other) = (
        api.key_for("ann", Role::Service).await,
        api.key_for("other", Role::Service).await,
    );
    let token = post(
        &authority,
        "/oauth/token",
        ("ann", &key),
        "grant_type=client_credentials",
    )
    .await
    .json();
    let token = token["access_token"].as_str().unwrap();
    assert_eq!(
        [users.verdict(token).await, services.verdict(token).await],
        [Err(Reason::InvalidToken), Ok(())]
    );
    assert_eq!(
        refusal(
            api.issue(pb::IssueRequest {
                realm: "clients".into(),
                ..login("ann")
            })
            .await
        ),
        Reason::Forbidden
    );

    let form = format!("token={token}");
    assert_eq!(
        post(&authority, "/oauth/introspect", ("other", &other), &form)
            .await
            .json(),
        json!({"active": false})
    );
    assert_eq!(
        post(&authority, "/oauth/revoke", ("other", &other), &form)
            .await
            .json()["error"],
        "unauthorized_client"
    );
    assert_eq!(api.verdict(token).await, Ok(()));
    api.clients()
        .delete_client(pb::DeleteClientRequest { name: "ann".into() })
        .await
        .unwrap();
    services.comes_to(Err(Reason::TokenRevoked), token).await;
}

#[tokio::test]
async fn each_mistake_gets_the_standards_error() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let (service, verifier) = (
        api.key_for("job", Role::Service).await,
        api.key_for("side", Role::Verifier).await,
    );
    let (job, side, admin) = (
        ("job", &*service),
        ("side", &*verifier),
        ("admin", &*authority.admin_key()),
    );
    let tenant = api.key_for("tenant", Role::Admin).await;
    assert_eq!(
        refusal(
            authority
                .api(&tenant)
                .create_client("x", Role::Service, "", &[AUDIENCE])
                .await
        ),
        Reason::Forbidden
    );
    let wider = format!(
        "grant_type=refresh_token&scope=more&refresh_token={}",
        api.sign_in("ann").await.refresh_token
    );
    for (client, form, status, error) in [
        (
            ("job", "wrong"),
            "grant_type=client_credentials",
            401,
            "invalid_client",
        ),
        (
            ("side", &*service),
            "grant_type=client_credentials",
            401,
            "invalid_client",
        ),
        (
            side,
            "grant_type=client_credentials",
            400,
            "unauthorized_client",
        ),
        (
            job,
            "grant_type=client_credentials&audience=billing",
            400,
            "unauthorized_client",
        ),
        (
            job,
            "grant_type=client_credentials&scope=write",
            400,
            "invalid_scope",
        ),
        (
            ("tenant", &*tenant),
            "grant_type=client_credentials",
            400,
            "unauthorized_client",
        ),
        (job, "grant_type=password", 400, "unsupported_grant_type"),
        (
            job,
            "grant_type=client_credentials&grant_type=password",
            400,
            "invalid_request",
        ),
        (job, &wider, 400, "unauthorized_client"),
        (admin, &wider, 400, "invalid_scope"),
        (
            admin,
            "grant_type=refresh_token&refresh_token=junk",
            400,
            "invalid_grant",
        ),
    ] {
        let reply = post(&authority, "/oauth/token", client, form).await;
        assert_eq!(
            (
                reply.status,
                &reply.json()["error"],
                reply.header("cache-control")
            ),
            (status, &json!(error), "no-store"),
            "{form}"
        );
    }
    assert_eq!(
        post(&authority, "/oauth/revoke", admin, "token=junk")
            .await
            .status,
        200
    );
}
