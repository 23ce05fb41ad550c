//! Authorization requests: those that are tolerated, and how the others are refused.

use super::*;

#[tokio::test]
async fn a_bad_client_or_redirect_uri_gets_our_page_and_never_a_redirect() {
    let authority = start("").await;
    let flags = "--redirect-uri http://127.0.0.1/cb --redirect-uri http://localhost:3000/cb";
    let app = App::create(&authority, &format!("shop {flags}")).await;
    let mut browser = registered(&authority, ANN).await;
    for uri in [
        "",
        "https://app.example.com/callback/",
        "https://app.example.com/callback?x=1",
        "https://app.example.com/callback#x",
        "https://app.example.com/Callback",
        "https://app.example.com:443/callback",
        "https://app.example.com/callback/..;/admin",
        "https://app.example.com/x/../callback",
        "https://app.example.com@evil.example/callback",
        "https://app.example.com/callback@evil.example",
        "https://evil.example@@app.example.com/callback",
        "https://app.example.com.evil.example/callback",
        "http://app.example.com/callback",
        "http://127.0.0.1:80@evil.example/cb",
        "http://127.0.0.1:80@@evil.example:1/cb",
        "http://127.0.0.1.evil.example/cb",
        "http://127.0.0.1:5000/cb/..;/x",
        "http://localhost:3001/cb",
        "JaVaScRiPt:alert(1)",
    ] {
        // Even a request that has other faults, or wants no page.
        for more in [
            ("state", "s"),
            ("response_type", "token"),
            ("prompt", "none"),
        ] {
            let page = app.ask(&mut browser, &[("redirect_uri", uri), more]).await;
            page.says(400, "redirect_uri is");
        }
    }
    for name in ["", "nobody", "Shop", "shop\0", "<b>"] {
        let page = app.ask(&mut browser, &[("client_id", name)]).await;
        page.says(400, "client_id is");
    }
    let twice = [
        ("redirect_uri", CALLBACK),
        ("redirect_uri", "https://evil.example"),
    ];
    app.ask(&mut browser, &twice).await.says(400, "is repeated");
    let long = "x".repeat(9000);
    let page = app.ask(&mut browser, &[("padding", &long)]).await;
    page.says(400, "over 8 KiB");

    let any_port = [("redirect_uri", "http://127.0.0.1:49152/cb")];
    let returned = app.ask(&mut browser, &any_port).await;
    assert!(
        returned
            .location()
            .starts_with("http://127.0.0.1:49152/cb?")
    );
    ok(app.redeem(&returned, &any_port).await);
}

#[tokio::test]
async fn any_other_fault_goes_back_to_the_application_with_state_and_iss() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = Browser::new(&[authority.http()]);
    let long = "n".repeat(1025);
    for (change, error) in [
        (("response_type", ""), "invalid_request"),
        (("response_type", "token"), "unsupported_response_type"),
        (
            ("response_type", "code id_token"),
            "unsupported_response_type",
        ),
        (("request", "e30.e30."), "request_not_supported"),
        (
            ("request_uri", "urn:example:1"),
            "request_uri_not_supported",
        ),
        (("code_challenge_method", "plain"), "invalid_request"),
        (("code_challenge_method", ""), "invalid_request"),
        (("code_challenge", "short"), "invalid_request"),
        (("resource", "https://elsewhere.example"), "invalid_target"),
        (("prompt", "none login"), "invalid_request"),
        (("prompt", "please"), "invalid_request"),
        (("prompt", "none"), "login_required"),
        (("max_age", "-1"), "invalid_request"),
        (("nonce", &long), "invalid_request"),
        (("id_token_hint", "e30.e30.e30"), "invalid_request"),
        (("response_mode", "web_message"), "invalid_request"),
    ] {
        returned_with(&app.ask(&mut browser, &[change]).await, error);
    }
}

#[tokio::test]
async fn what_openid_says_to_tolerate_is_tolerated_by_get_and_by_post() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    for change in [
        ("extra", "foobar"),
        ("display", "popup"),
        ("login_hint", BOB),
        ("ui_locales", "se"),
        ("claims_locales", "se"),
        ("acr_values", "1 2"),
        ("claims", r#"{"userinfo":{"name":{"essential":true}}}"#),
        ("scope", "unknown openid"),
    ] {
        assert_eq!(app.tokens(&mut browser, &[change]).await["scope"], "openid");
    }
    let reordered = app
        .tokens(&mut browser, &[("scope", "email  openid")])
        .await;
    assert_eq!(identity(&reordered)["email"], ANN);

    // An application's form is on another site, so the browser sends it with no cookie.
    let mut bare = Browser::new(&[authority.http()]);
    bare.headers.push(("sec-fetch-site", "cross-site".into()));
    let posted = bare.send("POST", "/oauth/authorize", &app.query(&[])).await;
    let returned = browser.get(posted.header("location")).await;
    ok(app.redeem(&returned, &[]).await);

    // Plain OAuth: no ID token, and no need to name the only redirect URI.
    let plain = [("scope", ""), ("redirect_uri", ""), ("state", "")];
    let returned = app.ask(&mut browser, &plain).await;
    assert!(!returned.answer().contains_key("state"));
    let tokens = ok(app.redeem(&returned, &[("redirect_uri", "")]).await);
    assert_eq!(tokens.get("id_token"), None);
}

#[tokio::test]
async fn a_state_comes_back_as_it_went_through_the_pages_in_each_response_mode() {
    let authority = start("").await;
    let with_query = "https://app.example.com/callback?tenant=a%20b";
    let app = App::create(&authority, &format!("shop --redirect-uri {with_query}")).await;
    registered(&authority, ANN).await;
    let state = "é \"><script>&code=x#%41+\r\n".repeat(150);
    let mut browser = Browser::new(&[authority.http()]);

    let asked = [("state", &*state), ("redirect_uri", with_query)];
    let page = app.ask(&mut browser, &asked).await;
    let returned = sign_in(&mut browser, &page, ANN).await;
    assert!(returned.location().starts_with(&format!("{with_query}&")));
    assert_eq!(returned.answer()["state"], state);

    let returned = app
        .ask(&mut browser, &[("response_mode", "fragment")])
        .await;
    assert!(returned.location().starts_with(&format!("{CALLBACK}#")));
    ok(app.redeem(&returned, &[]).await);

    let asked = [("state", &*state), ("response_mode", "form_post")];
    let form = app.ask(&mut browser, &asked).await.hidden_fields(CALLBACK);
    let names: Vec<_> = form.iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["iss", "state", "code"]);
    assert_eq!(form[1].1, state);
}

#[tokio::test]
async fn prompt_and_max_age_ask_for_the_password_once_and_only_when_they_must() {
    let (authority, clock) = start_frozen("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    let first = app.tokens(&mut browser, &[]).await;
    let mut auth_time = clock.now().seconds();

    for again in [("prompt", "login"), ("max_age", "1"), ("max_age", "0")] {
        clock.advance(2 * SECOND);
        for quiet in [("prompt", "none"), ("max_age", "10000")] {
            let tokens = app.tokens(&mut browser, &[quiet]).await;
            assert_eq!(identity(&tokens)["auth_time"], auth_time);
        }
        let mut copy = browser.clone();
        let page = app.ask(&mut browser, &[again]).await;
        // Going straight on, past the form, only comes back to it.
        let (_, next) = &page.hidden_fields("/account/sign-in")[1];
        browser.get(next).await.says(200, "Sign in");
        let returned = sign_in(&mut browser, &page, ANN).await;
        auth_time = clock.now().seconds();
        let tokens = ok(app.redeem(&returned, &[]).await);
        assert_eq!(identity(&tokens)["auth_time"], auth_time);
        assert!(!is_signed_in(&mut copy).await, "a copy gains nothing by it");
    }
    clock.advance(2 * SECOND);
    let stale = [("max_age", "1"), ("prompt", "none")];
    returned_with(&app.ask(&mut browser, &stale).await, "login_required");

    // It is one session throughout, so signing out still reaches the first grant.
    assert!(app.has_session(&first).await);
    let page = browser.get("/account").await;
    browser.submit(&page, "/account/sign-out", &[]).await;
    assert!(!app.has_session(&first).await);
}

#[tokio::test]
async fn hints_name_the_user_and_another_users_sign_in_ends_the_first_ones() {
    let (authority, clock) = start_frozen("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    let anns = app.tokens(&mut browser, &[]).await;
    let bobs = app
        .tokens(&mut registered(&authority, BOB).await, &[])
        .await;
    let hint = |tokens| ("id_token_hint", text(tokens, "id_token"));
    // Both ID tokens have expired by now.
    clock.advance(DAY);

    let quiet = ("prompt", "none");
    let anns = app.tokens(&mut browser, &[hint(&anns), quiet]).await;
    let page = app.ask(&mut browser, &[hint(&bobs), quiet]).await;
    returned_with(&page, "login_required");
    let page = app
        .ask(&mut browser, &[hint(&bobs), ("login_hint", BOB)])
        .await;
    assert_says(&page.reply.body, &format!("name=\"email\" value=\"{BOB}\""));
    returned_with(&sign_in(&mut browser, &page, ANN).await, "login_required");
    assert!(app.has_session(&anns).await);
    let returned = sign_in(&mut browser, &page, BOB).await;
    let tokens = ok(app.redeem(&returned, &[]).await);
    assert_eq!(identity(&tokens)["sub"], identity(&bobs)["sub"]);
    assert!(!app.has_session(&anns).await);
}

#[tokio::test]
async fn visitors_who_do_not_sign_in_store_nothing_and_two_tabs_both_finish() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    registered(&authority, ANN).await;
    let count = async || {
        [
            authority.rows("records").await,
            authority.rows("sessions").await,
        ]
    };
    let before = count().await;
    let mut browser = Browser::new(&[authority.http()]);
    let mut tabs = Vec::new();
    for tab in 0..50 {
        tabs.push(app.ask(&mut browser, &[("state", &tab.to_string())]).await);
    }
    assert_eq!((count().await, browser.cookies.len()), (before, 1));
    for tab in [30, 2] {
        let returned = sign_in(&mut browser, &tabs[tab], ANN).await;
        assert_eq!(returned.answer()["state"], tab.to_string());
        ok(app.redeem(&returned, &[]).await);
    }
}
