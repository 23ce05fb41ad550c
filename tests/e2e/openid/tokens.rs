//! What an application does with its tokens.

use super::*;

#[tokio::test]
async fn userinfo_gives_claims_by_scope_by_get_and_by_post() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    for (scope, claims) in [
        ("openid", json!({})),
        ("openid profile", json!({"name": "Ann Lee"})),
        (
            "openid email",
            json!({"email": ANN, "email_verified": false}),
        ),
    ] {
        let tokens = app.tokens(&mut browser, &[("scope", scope)]).await;
        let wanted = jwt::patched(claims, json!({"sub": identity(&tokens)["sub"]}));
        assert_eq!(ok(app.userinfo(access(&tokens)).await), wanted);
        let bearer = format!("Bearer {}", access(&tokens));
        let in_header = [("authorization", &*bearer)];
        assert_eq!(
            ok(app.send("/oauth/userinfo", &in_header, &[]).await),
            wanted
        );
        let in_body = [("access_token", access(&tokens))];
        assert_eq!(ok(app.post("/oauth/userinfo", &in_body).await), wanted);
    }

    let plain = app.tokens(&mut browser, &[("scope", "email")]).await;
    let reply = app.userinfo(access(&plain)).await;
    assert_eq!(reply.status, 403);
    assert_says(reply.header("www-authenticate"), "insufficient_scope");
    // A login service can issue a token with any subject, scope and client_id.
    let forged = pb::IssueRequest {
        scopes: vec!["openid".into(), "email".into()],
        client_id: "shop".into(),
        ..login(text(&jwt::payload(access(&plain)), "sub"))
    };
    let forged = authority.admin().issue(forged).await.unwrap().access_token;
    let reply = app.userinfo(&forged).await;
    assert_eq!(reply.status, 401);
    assert_says(reply.header("www-authenticate"), "invalid_token");
    assert_eq!(authority.get("/oauth/userinfo").await.status, 401);
}

#[tokio::test]
async fn an_applications_tokens_never_work_on_the_account_routes() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let tokens = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    let bearer = format!("Bearer {}", access(&tokens));
    let with_refresh = json!({"refreshToken": tokens["refresh_token"], "all": true}).to_string();
    for (method, route, body) in [
        ("GET", "me", ""),
        ("GET", "sessions", ""),
        ("PUT", "profile", r#"{"name": "x"}"#),
        ("POST", "switch-organization", r#"{"organizationID": "x"}"#),
        ("POST", "logout", ""),
        ("POST", "logout", &with_refresh),
        ("POST", "refresh", &with_refresh),
    ] {
        let mut connection = http::Connection::open(&Address::Tcp(authority.http())).await;
        let path = format!("/api/auth/{route}");
        let headers = [("authorization", &*bearer)];
        let reply = connection.send(method, &path, &headers, body).await;
        assert!(matches!(reply.status, 401 | 403), "{route}: {reply:?}");
    }
    let refreshed = authority
        .admin()
        .refresh(text(&tokens, "refresh_token"))
        .await;
    assert_eq!(refusal(refreshed), Reason::Forbidden);
    assert!(app.has_session(&tokens).await);
}

#[tokio::test]
async fn a_public_applications_refresh_rotates_and_narrows_one_token_at_a_time() {
    let (authority, clock) = start_frozen("").await;
    let flags = "--audience api https://files.example --scope read write";
    let app = App::create(&authority, &format!("spa --public {flags}")).await;
    let mut browser = registered(&authority, ANN).await;
    let first = app
        .tokens(&mut browser, &[("scope", "openid read write")])
        .await;
    let shown = |tokens: &Value| {
        let claims = jwt::payload(access(tokens));
        assert_eq!(claims["scope"], tokens["scope"]);
        json!([claims["scope"], claims["aud"]])
    };
    let whole = json!(["openid read write", ["api", "https://files.example"]]);
    assert_eq!(shown(&first), whole);

    clock.advance(MINUTE);
    let fewer = [("scope", "read"), ("resource", "https://files.example/")];
    let narrow = ok(app.refresh(&first, &fewer).await);
    assert_eq!(shown(&narrow), json!(["read", "https://files.example"]));
    refused(
        app.refresh(&narrow, &[("scope", "email")]).await,
        "invalid_scope",
    );
    refused(
        app.refresh(&narrow, &[("resource", "x")]).await,
        "invalid_target",
    );
    let last = ok(app.refresh(&narrow, &[]).await);
    assert_eq!(shown(&last), whole);
    let (old, new) = (identity(&first), identity(&last));
    for name in ["iss", "sub", "aud", "sid", "auth_time"] {
        assert_eq!(old[name], new[name]);
    }
    assert_eq!(
        (new.get("nonce"), &new["iat"]),
        (None, &json!(clock.now().seconds()))
    );

    let why = refused(app.refresh(&first, &[]).await, "invalid_grant");
    assert_says(&why, "TOKEN_REUSED");
    assert!(!app.has_session(&last).await);

    // A resource that is named in the request is all that the session ever has.
    let one = app.tokens(&mut browser, &[("resource", "api")]).await;
    assert_eq!(shown(&one), json!(["openid", "api"]));
    let other = [("resource", "https://files.example")];
    refused(app.refresh(&one, &other).await, "invalid_target");
}

#[tokio::test]
async fn an_application_revokes_its_own_tokens() {
    let authority = start("").await;
    let sidecar = Sidecar::start(&authority).await;
    let app = App::create(&authority, "spa --public").await;
    let first = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    for token in [access(&first), access(&first), "nonsense"] {
        ok(app.post("/oauth/revoke", &[("token", token)]).await);
    }
    let revoked = Err(Reason::TokenRevoked);
    sidecar.comes_to(revoked, access(&first)).await;
    let second = ok(app.refresh(&first, &[]).await);
    for _ in 0..2 {
        let token = [("token", text(&second, "refresh_token"))];
        ok(app.post("/oauth/revoke", &token).await);
    }
    sidecar.comes_to(revoked, access(&second)).await;
}

#[tokio::test]
async fn a_single_page_application_reads_the_endpoints_from_its_own_origin_and_never_a_page() {
    let authority = start("allowed_origins = ['https://ours.example']").await;
    let app = App::create(&authority, "spa --public").await;
    let tokens = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    let from = |origin| [("origin", origin), ("sec-fetch-site", "cross-site")];
    let spa = from("https://app.example.com");
    let mut connection = http::Connection::open(&Address::Tcp(authority.http())).await;
    for path in ["/oauth/token", "/oauth/userinfo", "/oauth/revoke"] {
        let asking = ("access-control-request-headers", "authorization, x-library");
        let reply = connection
            .send("OPTIONS", path, &[spa[0], asking], "")
            .await;
        assert_eq!(reply.header("access-control-allow-headers"), asking.1);
        let reply = app.send(path, &spa, &[]).await;
        assert_eq!(reply.header("access-control-allow-origin"), "*");
        assert!(
            !reply
                .headers
                .contains_key("access-control-allow-credentials")
        );
    }
    let refresh = [
        ("grant_type", "refresh_token"),
        ("refresh_token", text(&tokens, "refresh_token")),
    ];
    ok(app.send("/oauth/token", &spa, &refresh).await);

    let key = authority.admin_key();
    let service = [
        ("grant_type", "client_credentials"),
        ("audience", "api"),
        ("client_id", "admin"),
        ("client_secret", &key),
    ];
    refused(
        app.send("/oauth/token", &spa, &service).await,
        "unauthorized_client",
    );
    let page = connection
        .get("/account/sign-in", &from("https://ours.example"))
        .await;
    assert!(!page.headers.contains_key("access-control-allow-origin"));
}

#[tokio::test]
async fn id_token_keys_rotate_and_are_revoked_apart_and_each_token_format_works() {
    for profile in ["format = 'opaque'", "format = 'jwe'", "algorithm = 'HS256'"] {
        let more = format!("[keys]\njwks_max_age = '0s'\n[profiles.default]\n{profile}");
        let authority = start(&more).await;
        let sidecar = Sidecar::start(&authority).await;
        let line = format!("shop --redirect-uri {CALLBACK} --id-token-algorithm EdDSA");
        let app = App::create_with(&authority, &line).await;
        let mut browser = registered(&authority, ANN).await;
        let first = app.tokens(&mut browser, &[]).await;
        sidecar.comes_to(Ok(()), access(&first)).await;
        assert!(app.has_session(&first).await);

        let kid = |tokens: &Value| text(&jwt::header(text(tokens, "id_token")), "kid").to_owned();
        cli(&authority, "key rotate").await;
        let second = until("the next key", async || {
            let tokens = app.tokens(&mut browser, &[]).await;
            (kid(&tokens) != kid(&first)).then_some(tokens)
        })
        .await;
        flow::verified(&authority, text(&first, "id_token")).await;
        cli(&authority, &format!("key revoke {}", kid(&second))).await;
        assert!(
            !authority
                .get("/oauth/jwks")
                .await
                .body
                .contains(&kid(&second))
        );
        let third = ok(app.refresh(&second, &[]).await);
        flow::verified(&authority, text(&third, "id_token")).await;
    }
}

#[tokio::test]
async fn a_refresh_may_repeat_the_scopes_that_the_sign_in_did_not_get() {
    let authority = start("[accounts.role_scopes]\nadmin = ['write']").await;
    let app = App::create(&authority, "shop --scope read,write").await;
    let asked = [("scope", "openid groups write")];
    let tokens = app
        .tokens(&mut registered(&authority, ANN).await, &asked)
        .await;
    let tokens = ok(app.refresh(&tokens, &asked).await);
    assert_eq!(tokens["scope"], "openid");
    for more in ["openid groups read", "openid other", "write"] {
        refused(
            app.refresh(&tokens, &[("scope", more)]).await,
            "invalid_scope",
        );
    }
}
