//! `required_of`.

use super::*;

#[tokio::test]
async fn a_user_who_must_have_a_factor_gets_tokens_only_by_adding_one() {
    let (_authority, web, clock) = start("[accounts.second_factor]\nrequired_of = ['*']").await;
    let other = ticket_in(web.register(ANN, PASSWORD).await, "enrol");
    let ticket = ticket_in(web.login(ANN, PASSWORD).await, "enrol");
    refused(
        finish(&web, &ticket, "123456").await,
        401,
        "INVALID_CREDENTIALS",
    );
    let begun = ok(web.post("/mfa/totp", json!({"ticket": ticket})).await);
    let code = code_at(text(&begun, "secret"), clock.now());
    let grant = ok(web
        .post("/mfa/totp/confirm", json!({"ticket": ticket, "code": code}))
        .await);
    assert_eq!(jwt::payload(access(&grant))["acr"], "aal2");
    refused(
        web.post("/mfa/totp", json!({"ticket": other})).await,
        401,
        "INVALID_TOKEN",
    );

    let me = web.holding(&grant);
    let id = ok(me.get("/mfa").await)["factors"][0]["id"].clone();
    let removal = json!({"id": id, "password": PASSWORD, "code": grant["recoveryCodes"][0]});
    assert_says(
        &refused(
            me.post("/mfa/remove", removal).await,
            409,
            "FAILED_PRECONDITION",
        ),
        "must have",
    );
}

#[tokio::test]
async fn a_session_with_one_factor_goes_no_further_once_its_users_role_needs_two() {
    let (authority, web, _) = start("[accounts.second_factor]\nrequired_of = ['admin']").await;
    let mut browser = openid::registered(&authority, ANN).await;
    let grant = ok(web.login(ANN, PASSWORD).await);
    let app = openid::App::create(&authority, "shop").await;
    let tokens = app.tokens(&mut browser, &[]).await;
    let organization = cli(&authority, "organization create Acme").await["id"].clone();
    cli(
        &authority,
        &format!("organization set-member Acme {ANN} --role admin"),
    )
    .await;

    let switch = json!({"organizationID": organization});
    refused(
        web.holding(&grant)
            .post("/switch-organization", switch)
            .await,
        401,
        "MFA_REQUIRED",
    );
    refused(web.refresh(&grant).await, 401, "MFA_REQUIRED");
    openid::refused(app.refresh(&tokens, &[]).await, "invalid_grant");
    let page = app.ask(&mut browser, &[]).await;
    openid::sign_in(&mut browser, &page, ANN)
        .await
        .says(200, "Add a second factor");
}

#[tokio::test]
async fn settings_that_could_not_work_are_refused() {
    let provider =
        "[accounts.providers.corp]\nclient_id = 'us'\nclient_secret_file = 'README.md'\n";
    for (more, words) in [
        (
            "[accounts.second_factor]\nrequired_of = ['admins']",
            "required_of",
        ),
        (
            "[accounts.second_factor]\nrequired_of = ['*']\nask = 'when_unfamiliar'",
            "no effect",
        ),
        ("mail_when_unfamiliar = true", "accounts.mail"),
        (
            &format!("{provider}issuer = 'http://login.test'"),
            "providers.corp.issuer",
        ),
        (
            &format!("{provider}preset = 'microsoft'\ndomains = ['corp.test']"),
            "use `tenants`",
        ),
        (
            &format!("{provider}preset = 'microsoft'\ntenants = ['corp.test']"),
            "GUIDs",
        ),
        (
            &format!("{provider}preset = 'google'\ndomains = ['@corp.test']"),
            "no @",
        ),
    ] {
        let authority = Authority::builder().config(openid::config(more)).build();
        assert_says(&authority.refusal_to_start().await, words);
    }
}
