//! Who may call what: keys, roles, realms and audiences.

use crate::prelude::*;
use pb::token_service_client::TokenServiceClient;
use tonic::Status;

/// The guarded RPCs that do not refuse this caller with `reason`. Their requests are empty, so none
/// changes anything.
async fn open_to(api: &Api, reason: Reason) -> Vec<&'static str> {
    let calls: [(_, Result<(), Status>); 11] = [
        (
            "Issue",
            api.tokens()
                .issue(pb::IssueRequest::default())
                .await
                .map(drop),
        ),
        (
            "Refresh",
            api.tokens()
                .refresh(pb::RefreshRequest::default())
                .await
                .map(drop),
        ),
        (
            "Revoke",
            api.tokens()
                .revoke(pb::RevokeRequest::default())
                .await
                .map(drop),
        ),
        ("Introspect", api.introspect("").await.map(drop)),
        ("ListSessions", api.sessions_of("").await.map(drop)),
        ("ListVerifiers", api.verifiers().await.map(drop)),
        (
            "Watch",
            Watcher::open(api, Watcher::hello(None)).await.map(drop),
        ),
        (
            "CreateClient",
            api.clients()
                .create_client(pb::CreateClientRequest::default())
                .await
                .map(drop),
        ),
        (
            "ListClients",
            api.clients()
                .list_clients(pb::ListClientsRequest {})
                .await
                .map(drop),
        ),
        (
            "RotateClientKey",
            api.clients()
                .rotate_client_key(pb::RotateClientKeyRequest::default())
                .await
                .map(drop),
        ),
        (
            "DeleteClient",
            api.clients()
                .delete_client(pb::DeleteClientRequest::default())
                .await
                .map(drop),
        ),
    ];
    let open = calls
        .into_iter()
        .filter(|(_, result)| result.is_ok() || refusal(result.clone()) != reason);
    open.map(|(name, _)| name).collect()
}

#[tokio::test]
async fn a_missing_or_wrong_api_key_opens_nothing() {
    let authority = Authority::start().await;
    let keyless = TokenServiceClient::new(channel(&authority.url()))
        .issue(login("ann"))
        .await;
    assert_eq!(refusal(keyless), Reason::Unauthorized);

    let (key, pair) = (
        authority.admin_key(),
        authority.admin().sign_in("admin").await,
    );
    for wrong in [
        "",
        "csk_wrong",
        &key[..key.len() - 1],
        &format!("{key}A"),
        &pair.access_token,
    ] {
        assert_eq!(
            open_to(&authority.api(wrong), Reason::Unauthorized).await,
            [""; 0]
        );
    }
}

#[tokio::test]
async fn each_role_opens_its_own_rpcs_and_a_sidecars_key_cannot_mint() {
    let authority = Authority::start().await;
    let open = async |role: Role| {
        let key = authority.admin().key_for(role.as_str_name(), role).await;
        open_to(&authority.api(&key), Reason::Forbidden).await
    };
    assert_eq!(open(Role::Verifier).await, ["Introspect", "Watch"]);
    assert_eq!(
        open(Role::Issuer).await,
        [
            "Issue",
            "Refresh",
            "Revoke",
            "Introspect",
            "ListSessions",
            "ListVerifiers"
        ]
    );
    assert_eq!(open(Role::Admin).await.len(), 11);
}

#[tokio::test]
async fn a_client_cannot_issue_introspect_or_watch_outside_its_audiences() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let issuer = authority.api(&admin.key_for("web", Role::Issuer).await);
    let verifier = authority.api(&admin.key_for("edge", Role::Verifier).await);
    let to = |audience: &[&str]| pb::IssueRequest {
        audience: audience.iter().map(ToString::to_string).collect(),
        ..login("ann")
    };

    for audience in [&["billing"] as &[_], &["api", "billing"]] {
        assert_eq!(refusal(issuer.issue(to(audience)).await), Reason::Forbidden);
    }
    let token = admin.issue(to(&["billing"])).await.unwrap().access_token;
    assert_eq!(verifier.verdict(&token).await, Err(Reason::InvalidToken));
    let hello = pb::Hello {
        audiences: vec!["api".into(), "billing".into()],
        ..Watcher::hello(None)
    };
    assert_eq!(
        refusal(Watcher::open(&verifier, hello).await),
        Reason::Forbidden
    );
}

#[tokio::test]
async fn a_client_cannot_name_another_realm() {
    let authority = Authority::start().await;
    let api = authority.api(&authority.admin().key_for("local-admin", Role::Admin).await);
    let staff = || "staff".to_owned();

    let revoke = pb::RevokeRequest {
        target: Some(Target::Subject("ann".into())),
        realm: staff(),
        ..Default::default()
    };
    let list = pb::ListSessionsRequest {
        subject: "ann".into(),
        realm: staff(),
        ..Default::default()
    };
    let hello = pb::Hello {
        realms: vec![staff()],
        ..Watcher::hello(None)
    };
    assert_eq!(
        refusal(
            api.issue(pb::IssueRequest {
                realm: staff(),
                ..login("ann")
            })
            .await
        ),
        Reason::Forbidden
    );
    assert_eq!(
        refusal(api.tokens().revoke(revoke).await),
        Reason::Forbidden
    );
    assert_eq!(
        refusal(api.sessions().list_sessions(list).await),
        Reason::Forbidden
    );
    assert_eq!(refusal(Watcher::open(&api, hello).await), Reason::Forbidden);
}

#[tokio::test]
async fn two_people_named_ann_in_different_realms_never_meet() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let shop = authority.api(&admin.key_for("shop", Role::Issuer).await);
    let office = authority.api(
        &admin
            .create_client("office", Role::Issuer, "staff", &[AUDIENCE])
            .await
            .unwrap(),
    );
    let of_customers = Sidecar::start(&authority).await;
    let of_both = Sidecar::builder(&authority)
        .flag("--realm", "default,staff")
        .start()
        .await;
    let (customer, employee) = (shop.sign_in("ann").await, office.sign_in("ann").await);

    assert_eq!(
        of_customers.verdict(&employee.access_token).await,
        Err(Reason::InvalidToken)
    );
    assert_eq!(
        shop.verdict(&employee.access_token).await,
        Err(Reason::InvalidToken)
    );
    assert_eq!(shop.sessions_of("ann").await.unwrap().len(), 1);
    assert_eq!(office.verifiers().await.unwrap().verifiers.len(), 1);

    for target in [
        Target::Token(employee.access_token.clone()),
        Target::Token(employee.refresh_token.clone()),
        Target::TokenId(jwt::id(&employee.access_token)),
        Target::SessionId(employee.session_id.clone()),
    ] {
        // An id means nothing outside its realm, so the call may succeed. What counts is that
        // nothing happens.
        let _ = shop.revoke(target).await;
    }
    shop.revoke_confirmed(Target::Subject("ann".into())).await;
    assert_eq!(
        of_both.verdict(&customer.access_token).await,
        Err(Reason::TokenRevoked)
    );
    assert_eq!(
        of_both
            .auth(&employee.access_token)
            .await
            .header("x-auth-realm"),
        "staff"
    );
    office.refresh(&employee.refresh_token).await.unwrap();
}

#[tokio::test]
async fn a_limited_admin_cannot_reach_beyond_its_own_realm_and_audiences() {
    let authority = Authority::start().await;
    let api = authority.api(&authority.admin().key_for("local-admin", Role::Admin).await);

    for (realm, audience) in [("staff", "api"), ("*", "api"), ("", "billing"), ("", "*")] {
        assert_eq!(
            refusal(
                api.create_client("wider", Role::Issuer, realm, &[audience])
                    .await
            ),
            Reason::Forbidden
        );
    }
    let rotate = pb::RotateClientKeyRequest {
        name: "admin".into(),
        overlap: None,
        ..Default::default()
    };
    assert_eq!(
        refusal(api.clients().rotate_client_key(rotate).await),
        Reason::NotFound
    );
    let delete = pb::DeleteClientRequest {
        name: "admin".into(),
    };
    assert_eq!(
        refusal(api.clients().delete_client(delete).await),
        Reason::NotFound
    );

    api.key_for("web", Role::Issuer).await;
    let listed = api
        .clients()
        .list_clients(pb::ListClientsRequest {})
        .await
        .unwrap()
        .into_inner()
        .clients;
    assert_eq!(
        listed.iter().map(|client| &client.name).collect::<Vec<_>>(),
        ["local-admin", "web"]
    );
}
