//! Managing applications.

use super::*;
use std::os::unix::fs::PermissionsExt;

#[tokio::test]
async fn an_application_is_created_listed_changed_and_given_new_secrets() {
    let (authority, clock) = start_frozen("").await;
    let file = authority.dir().join("shop.secret");
    let line = format!("shop --title Shop --scope read --out {}", file.display());
    let mut app = App::create(&authority, &line).await;
    assert_eq!(app.secret, "");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    app.secret = std::fs::read_to_string(&file).unwrap().trim().into();
    let again = authority.cli(&["app", "create", "shop"]).await;
    assert_says(&again.failure(), "ALREADY_EXISTS");
    let mut browser = registered(&authority, ANN).await;
    let tokens = app.tokens(&mut browser, &[]).await;

    let words = [
        "app",
        "update",
        "shop",
        "--scope",
        "",
        "--audience",
        "api,files",
    ];
    authority.cli(&words).await.success();
    let listed = &cli(&authority, "app list").await["applications"][0];
    let fields = [
        "title",
        "redirect_uris",
        "scopes",
        "audiences",
        "client_secret",
    ];
    let wanted = json!(["Shop", [CALLBACK], [], ["api", "files"], null]);
    assert_eq!(json!(fields.map(|name| &listed[name])), wanted);

    let rotated = cli(&authority, "app rotate shop --overlap 5m").await;
    let new = [("client_secret", text(&rotated, "client_secret"))];
    assert!(app.has_session(&tokens).await);
    clock.advance(5 * MINUTE);
    refused(app.refresh(&tokens, &[]).await, "invalid_client");
    let tokens = ok(app.refresh(&tokens, &new).await);

    cli(&authority, "app update shop --audience files").await;
    refused(app.refresh(&tokens, &new).await, "invalid_grant");
}

#[tokio::test]
async fn deleting_an_application_ends_its_sessions_and_a_namesake_inherits_nothing() {
    let authority = start("[rate_limits]\nauthorizations_per_account = 'off'").await;
    let mut sidecar = Sidecar::start(&authority).await;
    let app = App::create(&authority, "spa --public").await;
    let other = App::create(&authority, "spa2").await;
    let mut browser = registered(&authority, ANN).await;
    let spared = other.tokens(&mut browser, &[]).await;
    let code = app.ask(&mut browser, &[]).await;
    let mut all = Vec::new();
    // More than are ended in one commit.
    for _ in 0..26 {
        let one = async |_| app.tokens(&mut browser.clone(), &[]).await;
        all.extend(join_all((0..20).map(one)).await);
    }

    let deleted = cli(&authority, "app delete spa --wait 30s").await;
    assert_eq!(deleted["confirmed"], true);
    let mut connection = sidecar.connect().await;
    for tokens in &all {
        let verdict = connection.auth(access(tokens)).await.verdict();
        assert_eq!(verdict, Err(Reason::TokenRevoked));
    }
    assert!(other.has_session(&spared).await);
    let namesake = App::create(&authority, "spa --public").await;
    refused(namesake.redeem(&code, &[]).await, "invalid_grant");
    refused(namesake.refresh(&all[0], &[]).await, "invalid_grant");

    sidecar.freeze();
    let unconfirmed = authority
        .cli(&["app", "delete", "spa2", "--wait", "200ms"])
        .await;
    assert_eq!(unconfirmed.status.code(), Some(1), "{unconfirmed:?}");
}

#[tokio::test]
async fn a_deletion_that_is_cut_short_is_finished_by_the_authority() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    let redis = Proxy::to(stores.redis.as_ref().unwrap().address()).await;
    let redis_url = Some(format!("redis://{}", redis.address()));
    let builder = stores.authority_via(&stores.postgres.url(), redis_url);
    let mut authority = builder.config(config("")).start().await;
    let app = App::create(&authority, "shop").await;
    let tokens = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    redis.cut();
    assert_says(
        &authority.cli(&["app", "delete", "shop"]).await.failure(),
        "UNAVAILABLE",
    );
    authority.kill().await;
    redis.heal();
    authority.restart().await;
    let api = authority.admin();
    let is_revoked = async || api.verdict(access(&tokens)).await == Err(Reason::TokenRevoked);
    eventually("its session to end", is_revoked).await;
}

#[tokio::test]
async fn a_uri_that_could_run_a_script_or_reach_a_stranger_cannot_be_registered() {
    let authority = start("").await;
    let create = async |flag, uri| {
        let words = [
            "app",
            "create",
            "shop",
            "--id-token-algorithm",
            "ES256",
            flag,
            uri,
        ];
        authority.cli(&words).await
    };
    for (uri, why) in [
        ("JaVaScRiPt:alert(1)", "a browser would run"),
        (
            "javascript://app.example.com/%0aalert(1)",
            "a browser would run",
        ),
        ("DATA:text/html,x", "a browser would run"),
        (" javascript:alert(1)", "no space"),
        ("java\tscript:alert(1)", "no space"),
        ("https://*.example.com/callback", "no wildcard"),
        ("https://app.example.com/#/callback", "no fragment"),
        ("https://user@app.example.com/", "no user name"),
        ("http://app.example.com/callback", "must use https"),
        ("http://localhost.evil.example/", "must use https"),
        ("localhost:3000/callback", "must start with"),
        ("https:callback", "must start with"),
        ("/callback", "must be like"),
    ] {
        for flag in ["--redirect-uri", "--post-logout-redirect-uri"] {
            assert_says(&create(flag, uri).await.failure(), why);
        }
    }
    let failure = create("--backchannel-logout-uri", "app.example:/x")
        .await
        .failure();
    assert_says(&failure, "http or https");
    let native = "com.example.app:/callback vscode://example.tool/auth http://[::1]/cb";
    App::create(
        &authority,
        &format!("native --public --redirect-uri {native}"),
    )
    .await;
}

#[tokio::test]
async fn only_an_admin_of_the_accounts_manages_applications_and_only_within_its_audiences() {
    let authority = start("").await;
    App::create(&authority, "files --audience files").await;
    let key = async |line: &str| {
        let made = cli(&authority, &format!("client create {line}")).await;
        authority.api(text(&made, "api_key")).applications()
    };
    let request = |audience: &str| pb::CreateApplicationRequest {
        application: Some(pb::Application {
            name: "shop".into(),
            audiences: vec![audience.into()],
            id_token_algorithm: "ES256".into(),
            ..Default::default()
        }),
    };
    for line in [
        "issuer --role issuer --audience api",
        "stranger --role admin --audience api --realm other",
    ] {
        let created = key(line).await.create_application(request("api")).await;
        assert_eq!(refusal(created), Reason::Forbidden);
    }

    let mut admin = key("narrow --role admin --audience api").await;
    let created = admin.create_application(request("files")).await;
    assert_eq!(refusal(created), Reason::Forbidden);
    admin.create_application(request("api")).await.unwrap();
    let widen = pb::UpdateApplicationRequest {
        application: request("files").application,
        update_mask: Some(prost_types::FieldMask {
            paths: vec!["audiences".into()],
        }),
    };
    assert_eq!(
        refusal(admin.update_application(widen).await),
        Reason::Forbidden
    );
    let rotate = pb::RotateApplicationSecretRequest {
        name: "files".into(),
        overlap: None,
    };
    assert_eq!(
        refusal(admin.rotate_application_secret(rotate).await),
        Reason::NotFound
    );

    let mut request = pb::ListApplicationsRequest {
        page_size: 1,
        ..Default::default()
    };
    let first = admin
        .list_applications(request.clone())
        .await
        .unwrap()
        .into_inner();
    assert!(first.applications.is_empty());
    request.page_token = first.next_page_token;
    let last = admin.list_applications(request).await.unwrap().into_inner();
    assert_eq!(
        (&*last.applications[0].name, &*last.next_page_token),
        ("shop", "")
    );
}
