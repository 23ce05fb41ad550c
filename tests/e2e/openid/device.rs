//! The device flow.

use super::*;

pub const GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";

async fn begin(app: &App) -> Reply {
    let fields = [("scope", "openid email")];
    app.post("/oauth/device_authorization", &fields).await
}

pub async fn poll(app: &App, codes: &Value) -> Reply {
    let fields = [
        ("grant_type", GRANT),
        ("device_code", text(codes, "device_code")),
    ];
    app.post("/oauth/token", &fields).await
}

async fn type_in(browser: &mut Browser, code: &str) -> Page {
    let page = browser.get("/device").await;
    browser
        .submit(&page, "/device", &[("user_code", code)])
        .await
}

/// The codes of a flow that the user has answered.
pub async fn answered(app: &App, browser: &mut Browser, decision: &str) -> Value {
    let codes = ok(begin(app).await);
    let page = type_in(browser, text(&codes, "user_code")).await;
    let done = browser
        .submit(&page, "/device", &[("decision", decision)])
        .await;
    done.says(200, "signed in");
    codes
}

#[tokio::test]
async fn a_device_waits_until_its_user_has_seen_what_it_is_and_allowed_it() {
    let (authority, clock) = start_frozen("").await;
    let app = App::create_with(&authority, "cli --public --id-token-algorithm ES256").await;
    let other = App::create(&authority, "other --public").await;
    registered(&authority, ANN).await;
    let codes = ok(begin(&app).await);
    let user_code = text(&codes, "user_code");
    assert_eq!(codes["verification_uri"], format!("{ISSUER}/device"));
    refused(poll(&app, &codes).await, "authorization_pending");
    refused(poll(&app, &codes).await, "slow_down");

    let mut browser = Browser::new(&[authority.http()]);
    let page = browser.get(text(&codes, "verification_uri_complete")).await;
    let page = sign_in(&mut browser, &page, ANN).await;
    assert_says(&page.reply.body, &format!("value=\"{user_code}\""));
    let sloppy = format!(" {} ", user_code.to_lowercase().replace('-', " "));
    let page = type_in(&mut browser, &sloppy).await;
    page.says(200, "Allow cli")
        .says(200, "See your email address");
    page.says(
        200,
        "at 127.0.0.1. If someone else gave you that code, deny it",
    );
    clock.advance(codes["interval"].as_u64().unwrap() as u32 * SECOND);
    refused(poll(&app, &codes).await, "authorization_pending");

    let forged = [("decision", "allow"), ("csrf", "x")];
    browser
        .submit(&page, "/device", &forged)
        .await
        .says(403, "expired");
    let done = browser
        .submit(&page, "/device", &[("decision", "allow")])
        .await;
    done.says(200, "Your device is signed in");
    type_in(&mut browser, user_code)
        .await
        .says(400, "has been used");
    refused(poll(&other, &codes).await, "invalid_grant");
    let replies = join_all([poll(&app, &codes), poll(&app, &codes)]).await;
    let mut won: Vec<_> = replies.into_iter().filter(|it| it.status == 200).collect();
    assert_eq!(won.len(), 1);
    let tokens = ok(won.remove(0));
    assert_eq!(identity(&tokens)["email"], ANN);

    // It is a device of its own, which the browser's sign-out leaves.
    let page = browser.get("/account").await;
    browser.submit(&page, "/account/sign-out", &[]).await;
    ok(app.refresh(&tokens, &[]).await);
}

#[tokio::test]
async fn a_code_that_is_denied_or_old_gives_nothing_and_an_application_may_be_kept_out() {
    let (authority, clock) = start_frozen("").await;
    let app = App::create(&authority, "cli --public").await;
    let mut browser = registered(&authority, ANN).await;
    let denied = answered(&app, &mut browser, "deny").await;
    refused(poll(&app, &denied).await, "access_denied");
    let allowed = answered(&app, &mut browser, "allow").await;
    let waiting = ok(begin(&app).await);
    clock.advance(10 * MINUTE);
    refused(poll(&app, &allowed).await, "expired_token");
    let late = type_in(&mut browser, text(&waiting, "user_code")).await;
    late.says(400, "over ten minutes old");

    cli(&authority, "app update cli --no-device-flow").await;
    refused(begin(&app).await, "unauthorized_client");
}

#[tokio::test]
async fn strangers_store_only_so_many_codes_and_a_user_guesses_only_so_many() {
    for limit in ["device_codes_per_address", "device_codes_per_application"] {
        let config = format!(
            "sweep_every = '50ms'\n{}",
            config(&format!("[rate_limits]\n{limit} = '3/1h'"))
        );
        let clock = frozen_clock();
        let authority = Authority::builder().config(config).clock(&clock);
        let authority = authority.start().await;
        let app = App::create(&authority, "cli --public").await;
        let stored = async || {
            authority
                .rows("records WHERE CAST(id AS TEXT) LIKE 'device/%'")
                .await
        };
        let replies = join_all((0..10).map(|_| begin(&app))).await;
        assert_eq!(replies.iter().filter(|it| it.status == 429).count(), 7);
        assert_eq!(stored().await, 3);
        clock.advance(20 * MINUTE);
        eventually("the sweep", async || stored().await == 0).await;
    }

    let (authority, _) = start_frozen("").await;
    let app = App::create(&authority, "cli --public").await;
    let codes = ok(begin(&app).await);
    let mut browser = registered(&authority, ANN).await;
    for _ in 0..10 {
        type_in(&mut browser, "AAAA-AAAA")
            .await
            .says(400, "The code is wrong");
    }
    let right = type_in(&mut browser, text(&codes, "user_code")).await;
    right.says(429, "too many tries");
}
