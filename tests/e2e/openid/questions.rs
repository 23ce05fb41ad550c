//! Consent, organizations, and the scopes of roles.

use super::*;

async fn answer(browser: &mut Browser, page: &Page, name: &str, value: &str) -> Page {
    browser
        .submit(page, "/account/answer", &[(name, value)])
        .await
}

#[tokio::test]
async fn a_third_party_gets_only_what_the_user_has_allowed_it() {
    let authority = start("email_in_token = true").await;
    let app = App::create(&authority, "shop --third-party --scope read write").await;
    let mut browser = registered(&authority, ANN).await;
    let read = ("scope", "openid read");

    let quiet = app.ask(&mut browser, &[read, ("prompt", "none")]).await;
    returned_with(&quiet, "consent_required");
    // An answer counts only in our own form.
    let page = app.ask(&mut browser, &[read, ("decision", "allow")]).await;
    page.says(200, "Use the permission read");
    page.says(200, "You will be sent to app.example.com");
    returned_with(
        &answer(&mut browser, &page, "decision", "deny").await,
        "access_denied",
    );
    let forged = [("decision", "allow"), ("csrf", "")];
    let forged = browser.submit(&page, "/account/answer", &forged).await;
    forged.says(403, "The form has expired");

    let returned = answer(&mut browser, &page, "decision", "allow").await;
    let tokens = ok(app.redeem(&returned, &[]).await);
    assert_eq!(jwt::payload(access(&tokens)).get("email"), None);
    app.tokens(&mut signed_in(&authority, ANN).await, &[read])
        .await;
    for more in [("scope", "openid read write"), ("prompt", "consent")] {
        app.ask(&mut browser, &[more]).await.says(200, "Allow shop");
    }

    // The page was Ann's, so it does not answer for Bob.
    registered(&authority, BOB).await;
    let form = browser.get(&page.link("Use another account")).await;
    sign_in(&mut browser, &form, BOB).await.says(200, BOB);
    let stale = answer(&mut browser, &page, "decision", "allow").await;
    stale.says(200, "Allow shop");

    cli(&authority, "app delete shop").await;
    let namesake = App::create(&authority, "shop --third-party --scope read").await;
    let page = namesake
        .ask(&mut signed_in(&authority, ANN).await, &[read])
        .await;
    page.says(200, "Allow shop");
}

#[tokio::test]
async fn a_public_third_party_on_loopback_is_asked_about_every_time() {
    let authority = start("").await;
    let line = "tool --third-party --public --redirect-uri http://localhost/cb";
    let app = App::create(&authority, line).await;
    let mut browser = registered(&authority, ANN).await;
    for _ in 0..2 {
        let page = app
            .ask(
                &mut browser,
                &[("redirect_uri", "http://localhost:4567/cb")],
            )
            .await;
        page.says(200, "You will be sent to localhost");
        let returned = answer(&mut browser, &page, "decision", "allow").await;
        assert!(returned.answer().contains_key("code"));
    }
}

#[tokio::test]
async fn a_member_of_several_organizations_chooses_and_the_role_limits_the_scopes() {
    let roles = "[accounts.role_scopes]\n'*' = ['look']\nmember = ['read']";
    let mut authority = start(&format!("{roles}\nadmin = ['read', 'write', 'purge']")).await;
    let app = App::create(&authority, "shop --scope look read write other").await;
    let mut browser = registered(&authority, ANN).await;
    let all = ("scope", "openid look read write purge other");
    let got = |tokens: &Value| {
        let claims = jwt::payload(access(tokens));
        assert_eq!(
            claims["organization_id"],
            identity(tokens)["organization_id"]
        );
        json!([claims["organization_id"], claims["role"], claims["scope"]])
    };
    let alone = app.tokens(&mut browser, &[all]).await;
    assert_eq!(got(&alone), json!([null, null, "openid look"]));

    for name in ["acme", "globex", "others"] {
        cli(
            &authority,
            &format!("organization create {name} --name {name}-inc"),
        )
        .await;
    }
    cli(&authority, &format!("organization set-member acme {ANN}")).await;
    let member = json!(["acme", "member", "openid look read"]);
    assert_eq!(got(&app.tokens(&mut browser, &[all]).await), member);

    cli(
        &authority,
        &format!("organization set-member globex {ANN} --role admin"),
    )
    .await;
    let quiet = app.ask(&mut browser, &[all, ("prompt", "none")]).await;
    returned_with(&quiet, "interaction_required");
    let page = app.ask(&mut browser, &[all]).await;
    page.says(200, "acme-inc member globex-inc admin");
    returned_with(
        &answer(&mut browser, &page, "organization", "others").await,
        "access_denied",
    );
    let returned = answer(&mut browser, &page, "organization", "globex").await;
    let admins = ok(app.redeem(&returned, &[]).await);
    assert_eq!(
        got(&admins),
        json!(["globex", "admin", "openid look read write"])
    );

    // The browser remembers, unless the application says otherwise.
    assert_eq!(got(&app.tokens(&mut browser, &[all]).await), got(&admins));
    let named = app
        .tokens(&mut browser, &[all, ("organization", "acme")])
        .await;
    assert_eq!(got(&named), member);
    let page = app.ask(&mut browser, &[("prompt", "select_account")]).await;
    page.says(200, "Choose an organization");

    // What the role or the application loses is gone from the next token.
    authority.stop().await;
    authority.configure(config(&format!("{roles}\nadmin = ['read']")));
    authority.restart().await;
    cli(&authority, "app update shop --scope read write").await;
    assert_eq!(ok(app.refresh(&admins, &[]).await)["scope"], "openid read");

    let code = app.ask(&mut browser, &[all]).await;
    cli(
        &authority,
        &format!("organization set-member globex {ANN} --role member"),
    )
    .await;
    refused(app.redeem(&code, &[]).await, "invalid_grant");
}

#[tokio::test]
async fn the_account_routes_give_a_roles_scopes_too() {
    let mut authority = start("[accounts.role_scopes]\nadmin = ['read', 'write']").await;
    registered(&authority, ANN).await;
    cli(&authority, "organization create acme").await;
    cli(
        &authority,
        &format!("organization set-member acme {ANN} --role admin"),
    )
    .await;
    let address = Address::Tcp(authority.http());
    let post = async |route: &str, token: &str, body: Value| {
        let bearer = format!("Bearer {token}");
        let path = format!("/api/auth/{route}");
        let mut connection = http::Connection::open(&address).await;
        let headers = [("authorization", &*bearer)];
        ok(connection
            .send("POST", &path, &headers, &body.to_string())
            .await)["tokens"]
            .take()
    };
    let scope = |tokens: &Value| jwt::payload(text(tokens, "accessToken"))["scope"].take();
    let first = post("login", "", json!({"email": ANN, "password": PASSWORD})).await;
    assert_eq!(scope(&first), Value::Null);
    let token = text(&first, "accessToken");
    let inside = post(
        "switch-organization",
        token,
        json!({"organizationID": "acme"}),
    )
    .await;
    assert_eq!(scope(&inside), "read write");

    authority.stop().await;
    authority.configure(config("[accounts.role_scopes]\nadmins = ['read']"));
    assert_says(
        &authority.refusal_to_start().await,
        "\"admins\", which is neither",
    );
    authority.configure(config("[accounts.role_scopes]\nadmin = ['read']"));
    authority.restart().await;
    let next = post(
        "refresh",
        "",
        json!({"refreshToken": inside["refreshToken"]}),
    )
    .await;
    assert_eq!(scope(&next), "read");
}
