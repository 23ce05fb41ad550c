//! Changing an account's address.

use super::{mail::mailing, *};
use inbox::{Inbox, RESET, VERIFY};

const NEW: &str = "ann@xn--grn-ioa.example";

impl Visitor {
    async fn move_to(&self, email: &str, password: &str) -> Reply {
        self.post(
            "/change-email",
            json!({"newEmail": email, "password": password}),
        )
        .await
    }
}

async fn is_told(inbox: &Inbox, to: &str, subject: &str) {
    let is_it = |mail: &Value| {
        mail["to"] == json!([to]) && mail["subject"] == subject && mail["mime"] == "1.0"
    };
    eventually(subject, async || inbox.mails().iter().any(is_it)).await;
}

#[tokio::test]
async fn both_addresses_are_told_and_the_account_moves_when_the_new_one_confirms() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (authority, web) = launch(mailing(&inbox, "email_in_token = true")).await;
    let grant = ok(web.register(ANN, PASSWORD).await);
    let ann = web.holding(&grant);
    assert_says(
        &refused(
            ann.send("PUT", "/profile", json!({"email": NEW})).await,
            400,
            "INVALID_ARGUMENT",
        ),
        "/change-email",
    );
    assert_eq!(
        ann.raw("PUT", "/profile", &grant["user"].to_string())
            .await
            .status,
        200
    );
    refused(
        ann.move_to(NEW, "a guess").await,
        401,
        "INVALID_CREDENTIALS",
    );

    ok(ann.move_to(NEW, PASSWORD).await);
    is_told(&inbox, ANN, "Your email address is about to change").await;
    let link = inbox.token(NEW, VERIFY, 0).await;
    ok(web.forgot(ANN).await);
    let old_reset = inbox.token(ANN, RESET, 0).await;
    refused(web.login(NEW, PASSWORD).await, 401, "INVALID_CREDENTIALS");

    ok(web.verify(&link).await);
    is_told(&inbox, ANN, "Your email address has changed").await;
    let user = ok(web.login(NEW, PASSWORD).await)["user"].take();
    let expected = (
        &grant["user"]["id"],
        &json!("ann@grün.example"),
        &json!(true),
    );
    assert_eq!(
        (&user["id"], &user["email"], &user["emailVerified"]),
        expected
    );
    refused(web.login(ANN, PASSWORD).await, 401, "INVALID_CREDENTIALS");
    refused(web.verify(&link).await, 401, "INVALID_TOKEN");
    refused(
        web.reset(&old_reset, NEW_PASSWORD).await,
        401,
        "INVALID_TOKEN",
    );
    web.finds_ended(&grant).await;
    ok(web.register(ANN, PASSWORD).await);
    assert_eq!(authority.admin().events_of("email_changed").await.len(), 1);
}

#[tokio::test]
async fn a_move_is_stopped_by_a_new_password_or_by_another_account_at_that_address() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (_authority, web) = launch(mailing(&inbox, "")).await;
    let ann = web.holding(&ok(web.register(ANN, PASSWORD).await));
    ok(ann.move_to("taken@example.com", PASSWORD).await);
    let link = inbox.token("taken@example.com", VERIFY, 0).await;
    ok(web.register("taken@example.com", PASSWORD).await);
    refused(web.verify(&link).await, 409, "USER_EXISTS");

    ok(ann.move_to(NEW, PASSWORD).await);
    let link = inbox.token(NEW, VERIFY, 0).await;
    ok(ann
        .post(
            "/change-password",
            json!({"currentPassword": PASSWORD, "newPassword": NEW_PASSWORD}),
        )
        .await);
    refused(web.verify(&link).await, 401, "INVALID_TOKEN");
}

#[tokio::test]
async fn an_admin_moves_an_account_at_once_and_the_new_address_is_not_yet_verified() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (authority, web) = launch(mailing(&inbox, "")).await;
    for email in [ANN, "bo@example.com"] {
        ok(web.register(email, PASSWORD).await);
    }
    ok(web.verify(&inbox.token(ANN, VERIFY, 0).await).await);
    assert_says(
        &authority
            .cli(&["user", "update", ANN, "--email", "bo@example.com"])
            .await
            .failure(),
        "USER_EXISTS",
    );
    authority
        .cli(&["user", "update", ANN, "--email", NEW])
        .await
        .success();
    assert_eq!(
        ok(web.login(NEW, PASSWORD).await)["user"]["emailVerified"],
        false
    );
    is_told(&inbox, ANN, "Your email address has changed").await;
    ok(web.verify(&inbox.token(NEW, VERIFY, 0).await).await);
}

#[tokio::test]
async fn a_move_does_not_free_the_address_of_a_banned_account() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (authority, web) = launch(mailing(&inbox, "")).await;
    let ann = web.holding(&ok(web.register(ANN, PASSWORD).await));
    ok(ann.move_to(NEW, PASSWORD).await);
    let link = inbox.token(NEW, VERIFY, 0).await;
    authority.cli(&["user", "disable", ANN]).await.success();
    refused(web.verify(&link).await, 403, "SUBJECT_DISABLED");

    let folder = tempfile::tempdir().unwrap();
    let key = folder.path().join("local.key").display().to_string();
    authority
        .cli(&[
            "client", "create", "local", "--role", "admin", "--out", &key,
        ])
        .await
        .success();
    let update = [
        "user",
        "update",
        ANN,
        "--email",
        NEW,
        "--authority",
        &authority.url(),
        "--api-key-file",
        &key,
    ];
    let moved = run(authority_command().args(update)).await;
    assert_says(&moved.failure(), "FORBIDDEN");
}
