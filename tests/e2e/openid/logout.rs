//! A sign-out that an application begins.

use super::*;

const BYE: &str = "https://app.example.com/bye";

async fn log_out(browser: &mut Browser, fields: Fields<'_>) -> Page {
    browser
        .get(&format!("/oauth/logout?{}", encode(fields)))
        .await
}

#[tokio::test]
async fn with_its_id_token_an_application_signs_the_browser_out_of_everything_and_gets_it_back() {
    let authority = start("").await;
    let sidecar = Sidecar::start(&authority).await;
    let app = App::create(
        &authority,
        &format!("shop --post-logout-redirect-uri {BYE}"),
    )
    .await;
    let other = App::create(&authority, "wiki").await;
    let elsewhere = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    for by_post in [false, true] {
        let mut browser = signed_in(&authority, ANN).await;
        let tokens = app.tokens(&mut browser, &[]).await;
        let others = other.tokens(&mut browser, &[]).await;
        let mut copy = browser.clone();
        // Many libraries revoke their tokens first.
        let token = [("token", text(&tokens, "refresh_token"))];
        ok(app.post("/oauth/revoke", &token).await);
        let fields = [
            ("id_token_hint", text(&tokens, "id_token")),
            ("post_logout_redirect_uri", BYE),
            ("state", "a b"),
        ];
        let done = match by_post {
            true => browser.post("/oauth/logout", &fields).await,
            false => log_out(&mut browser, &fields).await,
        };
        assert_eq!(done.location(), format!("{BYE}?state=a+b"));
        assert!(!browser.cookies.contains_key(SESSION_COOKIE));
        assert!(!is_signed_in(&mut copy).await);
        sidecar
            .comes_to(Err(Reason::TokenRevoked), access(&others))
            .await;
        // Once more, with nobody signed in.
        assert_eq!(log_out(&mut browser, &fields[..2]).await.location(), BYE);
    }
    assert!(app.has_session(&elsewhere).await);
}

#[tokio::test]
async fn a_faulty_request_sends_the_browser_nowhere_and_ends_nothing_by_itself() {
    let authority = start("").await;
    let app = App::create(
        &authority,
        &format!("shop --post-logout-redirect-uri {BYE}"),
    )
    .await;
    App::create(&authority, "wiki").await;
    let mut browser = registered(&authority, ANN).await;
    let tokens = app.tokens(&mut browser, &[]).await;
    let hint = text(&tokens, "id_token");
    let altered = jwt::patched(jwt::payload(hint), json!({"sub": "bob"}));
    let altered = jwt::with_part(hint, 1, altered.to_string());
    let unsigned = jwt::with_part(hint, 0, r#"{"alg":"none"}"#);
    let foreign = jwt::Signer::generate().sign(&jwt::header(hint), &jwt::payload(hint));
    let right = [("id_token_hint", hint), ("post_logout_redirect_uri", BYE)];
    for change in [
        ("post_logout_redirect_uri", "https://evil.example/bye"),
        ("post_logout_redirect_uri", &format!("{BYE}?foo=bar")),
        ("post_logout_redirect_uri", CALLBACK),
        ("id_token_hint", &altered),
        ("id_token_hint", &unsigned),
        ("id_token_hint", &foreign),
        ("id_token_hint", access(&tokens)),
        ("id_token_hint", ""),
        ("client_id", "wiki"),
    ] {
        let changes = [change];
        let fields = overridden(&right, &changes);
        log_out(&mut browser, &fields).await.says(400, "Sign out?");
        let stranger = log_out(&mut Browser::new(&[authority.http()]), &fields).await;
        stranger.says(400, "We cannot send you back");
        assert!(app.has_session(&tokens).await && is_signed_in(&mut browser).await);
    }
    let page = log_out(&mut browser, &right[1..]).await;
    let done = browser.submit(&page, "/account/sign-out", &[]).await;
    done.says(200, "You are signed out");
    assert!(!app.has_session(&tokens).await);
}

#[tokio::test]
async fn without_proof_that_it_comes_from_our_own_application_the_user_is_asked() {
    let (authority, clock) = start_frozen("").await;
    let app = App::create(&authority, "shop").await;
    let earlier = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    let bobs = app
        .tokens(&mut registered(&authority, BOB).await, &[])
        .await;
    clock.advance(MINUTE);
    let back = [
        ("client_id", "shop"),
        ("post_logout_redirect_uri", CALLBACK),
    ];
    for fields in [
        &[][..],
        &[("state", "alone")],
        &[("id_token_hint", text(&earlier, "id_token"))],
        &[("id_token_hint", text(&bobs, "id_token"))],
        &back,
    ] {
        let mut browser = signed_in(&authority, ANN).await;
        let page = log_out(&mut browser, fields).await;
        page.says(200, "Sign out?");
        assert!(is_signed_in(&mut browser).await);
        let done = browser.submit(&page, "/account/sign-out", &[]).await;
        if fields == back {
            assert_eq!(done.location(), CALLBACK);
        } else {
            done.says(200, "You are signed out");
        }
        assert!(!is_signed_in(&mut browser).await);
    }

    let mut browser = signed_in(&authority, ANN).await;
    let tokens = app.tokens(&mut browser, &[]).await;
    let hint = [("id_token_hint", text(&tokens, "id_token"))];
    cli(&authority, "app update shop --third-party").await;
    log_out(&mut browser, &hint).await.says(200, "Sign out?");
    cli(&authority, "app update shop --third-party=false").await;
    log_out(&mut browser, &hint)
        .await
        .says(200, "You are signed out");
}

#[tokio::test]
async fn after_the_browsers_session_has_idled_out_a_hint_still_finds_its_other_applications() {
    let (authority, clock) = start_frozen("").await;
    let apps = [
        App::create(&authority, "shop").await,
        App::create(&authority, "wiki").await,
    ];
    let mut browser = registered(&authority, ANN).await;
    let mut all = [
        apps[0].tokens(&mut browser, &[]).await,
        apps[1].tokens(&mut browser, &[]).await,
    ];
    for _ in 0..2 {
        clock.advance(4 * DAY);
        for (app, tokens) in apps.iter().zip(&mut all) {
            *tokens = ok(app.refresh(tokens, &[]).await);
        }
    }
    assert!(!is_signed_in(&mut browser).await);
    let hint = [("id_token_hint", text(&all[0], "id_token"))];
    log_out(&mut browser, &hint)
        .await
        .says(200, "You are signed out");
    assert!(!apps[1].has_session(&all[1]).await);
}
