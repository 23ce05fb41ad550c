//! "Your account".

use super::*;

const PHONE: &str =
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) Version/18.0 Safari/604.1";

/// The value of the button that has this label.
fn button(page: &Page, label: &str) -> String {
    let label = format!("aria-label=\"{label}\"");
    let (before, _) = page.reply.body.split_once(&label).unwrap();
    let (_, value) = before.rsplit_once("value=\"").unwrap();
    value.split('"').next().unwrap().into()
}

#[tokio::test]
async fn a_device_is_shown_with_its_activity_and_is_signed_out_with_its_applications() {
    let (authority, clock) = start_frozen("").await;
    let app = App::create(&authority, "shop --title Shop").await;
    let mut browser = registered(&authority, ANN).await;
    let spared = app.tokens(&mut browser, &[]).await;
    let mut phone = Browser::new(&[authority.http()]);
    phone.headers.push(("user-agent", PHONE.into()));
    let page = app.ask(&mut phone, &[]).await;
    let tokens = ok(app
        .redeem(&sign_in(&mut phone, &page, ANN).await, &[])
        .await);
    clock.advance(120 * MINUTE);
    let tokens = ok(app.refresh(&tokens, &[]).await);
    let spared = ok(app.refresh(&spared, &[]).await);
    clock.advance(5 * MINUTE);

    let page = browser.get("/account").await;
    let activity =
        "Active 5 minutes ago, from 127.0.0.1. Signed in 2 hours ago. Used Shop 5 minutes ago.";
    page.says(200, &format!("Safari on iPhone {activity}"));
    let session = button(&page, "Sign out Safari on iPhone");
    let choice = [("session", &*session)];

    let mut bob = registered(&authority, BOB).await;
    let bobs = bob.get("/account").await;
    bob.submit(&bobs, "/account/devices", &choice)
        .await
        .says(404, "no longer signed in");
    assert!(app.has_session(&tokens).await);

    let done = browser.submit(&page, "/account/devices", &choice).await;
    assert!(
        !done
            .says(200, "That device is signed out.")
            .text()
            .contains("iPhone")
    );
    assert!(!app.has_session(&tokens).await && !is_signed_in(&mut phone).await);
    assert!(app.has_session(&spared).await);
}

#[tokio::test]
async fn removing_an_application_ends_its_sessions_and_codes_and_it_must_ask_again() {
    let authority = start("").await;
    let app = App::create(&authority, "shop --third-party").await;
    let mut browser = registered(&authority, ANN).await;
    let page = app.ask(&mut browser, &[]).await;
    let code = browser
        .submit(&page, "/account/answer", &[("decision", "allow")])
        .await;
    let tokens = app.tokens(&mut signed_in(&authority, ANN).await, &[]).await;

    let page = browser.get("/account").await;
    page.says(200, "shop third party");
    let choice = [("application", &*button(&page, "Remove shop"))];
    let done = browser
        .submit(&page, "/account/applications", &choice)
        .await;
    done.says(200, "No application has access");
    assert!(!app.has_session(&tokens).await);
    refused(app.redeem(&code, &[]).await, "invalid_grant");
    app.ask(&mut browser, &[]).await.says(200, "Allow shop");
}

#[tokio::test]
async fn the_profile_and_the_password_are_changed_and_only_this_browser_stays_signed_in() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    let tokens = app
        .tokens(&mut browser, &[("scope", "openid profile")])
        .await;
    let page = browser.get("/account").await;

    let script = [("name", "A"), ("image", "javascript:alert(1)")];
    let failed = browser.submit(&page, "/account/profile", &script).await;
    failed.says(400, "must be an http or https URL");
    let fields = [("name", "Ann Ó"), ("image", "https://example.com/ann.png")];
    browser
        .submit(&page, "/account/profile", &fields)
        .await
        .says(200, "saved");
    let user = ok(app.userinfo(access(&tokens)).await);
    assert_eq!(
        [text(&user, "name"), text(&user, "picture")],
        fields.map(|it| it.1)
    );

    let mut copy = browser.clone();
    for (current, new, status, words) in [
        (
            "not-the-password",
            "quiet-fennel-harbor-17",
            400,
            "password is wrong",
        ),
        (PASSWORD, "password", 400, "too common"),
        (
            PASSWORD,
            "quiet-fennel-harbor-17",
            200,
            "Your password is changed",
        ),
    ] {
        assert!(is_signed_in(&mut copy).await);
        let fields = [("password", current), ("new_password", new)];
        let done = browser.submit(&page, "/account/password", &fields).await;
        done.says(status, words);
    }
    assert!(is_signed_in(&mut browser).await);
    assert!(!is_signed_in(&mut copy).await && !app.has_session(&tokens).await);
}

#[tokio::test]
async fn no_approval_that_is_yet_to_be_redeemed_outlives_a_removal_or_its_browser() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    app.tokens(&mut browser, &[]).await;
    let page = browser.get("/account").await;
    for _ in 0..2 {
        let code = app.ask(&mut browser, &[]).await;
        let codes = device::answered(&app, &mut browser, "allow").await;
        let choice = [("application", "shop")];
        browser
            .submit(&page, "/account/applications", &choice)
            .await;
        refused(app.redeem(&code, &[]).await, "invalid_grant");
        refused(device::poll(&app, &codes).await, "invalid_grant");
        app.tokens(&mut browser, &[]).await;
    }
    let codes = device::answered(&app, &mut browser, "allow").await;
    browser.submit(&page, "/account/sign-out", &[]).await;
    refused(device::poll(&app, &codes).await, "invalid_grant");
}
