use super::*;
use inbox::{Inbox, RESET, SMTP_PASSWORD, VERIFY, token_in};

/// `more` continues the table `[accounts]`.
pub fn mailing(inbox: &Inbox, more: &str) -> AuthorityBuilder {
    Authority::builder().config(config(&format!("{more}\n{}", inbox.config())))
}

impl Visitor {
    pub async fn forgot(&self, email: &str) -> Reply {
        self.post("/forgot-password", json!({"email": email})).await
    }

    pub async fn reset(&self, token: &str, password: &str) -> Reply {
        self.post(
            "/reset-password",
            json!({"token": token, "newPassword": password}),
        )
        .await
    }

    pub async fn verify(&self, token: &str) -> Reply {
        self.post("/verify-email", json!({"token": token})).await
    }
}

#[tokio::test]
async fn a_reset_ends_every_session_and_link_and_leaves_no_secret_in_the_log_or_database() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (mut authority, web) = launch(mailing(&inbox, "").flag("--log-level", "debug")).await;
    let first = ok(web.register(ANN, PASSWORD).await);
    let verification = inbox.token(ANN, VERIFY, 0).await;

    // The harness sends `Host: localhost`, which is not the configured host either.
    let misled = web
        .with("x-forwarded-host", "elsewhere.example")
        .with("forwarded", "host=elsewhere.example");
    let (unknown, known) = (
        misled.forgot("nobody@example.com").await,
        misled.forgot("Ann@Example.com").await,
    );
    assert_eq!((unknown.status, unknown.body), (known.status, known.body));
    let token = inbox.token(ANN, RESET, 0).await;
    ok(web.forgot(ANN).await);
    let later = inbox.token(ANN, RESET, 1).await;
    assert_eq!(inbox.mails().len(), 3);
    assert!(
        inbox
            .mails()
            .iter()
            .all(|mail| mail["from"] == "Example <accounts@example.com>")
    );

    for wrong in [verification.as_str(), &token[..token.len() - 4], "csl_", ""] {
        refused(web.reset(wrong, NEW_PASSWORD).await, 401, "INVALID_TOKEN");
    }
    refused(web.verify(&token).await, 401, "INVALID_TOKEN");
    refused(web.reset(&token, "password").await, 400, "WEAK_PASSWORD");
    let twice = passwords::race(
        &web,
        join_all([(); 2].map(|()| web.reset(&token, NEW_PASSWORD))),
    )
    .await;
    assert!(
        matches!((twice[0].status, twice[1].status), (200, 401) | (401, 200)),
        "{twice:?}"
    );
    refused(web.reset(&later, PASSWORD).await, 401, "INVALID_TOKEN");
    web.finds_ended(&first).await;
    let last = ok(web.login(ANN, NEW_PASSWORD).await);
    assert_eq!(last["user"]["emailVerified"], true);

    authority.kill().await;
    let read = |name| std::fs::read(authority.data_dir().join(name)).unwrap();
    let kept = [
        read("countersign.db"),
        read("countersign.db-wal"),
        authority.log().into(),
    ]
    .concat();
    let kept = String::from_utf8_lossy(&kept);
    assert!(kept.contains("$argon2id$v=19$m=19456,t=2,p=1$"));
    let tokens = [
        access(&last),
        last["tokens"]["refreshToken"].as_str().unwrap(),
        &verification,
        &token,
        &later,
    ];
    for secret in [PASSWORD, NEW_PASSWORD, SMTP_PASSWORD]
        .into_iter()
        .chain(tokens)
    {
        assert!(
            !kept.contains(secret),
            "{secret} is in the database or the log"
        );
    }
}

#[tokio::test]
async fn a_link_lasts_an_hour_and_mail_is_limited_whether_or_not_the_address_has_an_account() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let clock = frozen_clock();
    let (_authority, web) =
        launch(mailing(&inbox, "[rate_limits]\nmails_per_account = '2/1d'").clock(&clock)).await;
    ok(web.register(ANN, PASSWORD).await);
    ok(web.forgot(ANN).await);
    let (verification, old) = (
        inbox.token(ANN, VERIFY, 0).await,
        inbox.token(ANN, RESET, 0).await,
    );
    clock.advance(SECOND);
    ok(web.forgot(ANN).await);
    let young = inbox.token(ANN, RESET, 1).await;

    clock.advance(60 * MINUTE - SECOND);
    refused(web.verify(&verification).await, 401, "INVALID_TOKEN");
    refused(web.reset(&old, NEW_PASSWORD).await, 401, "INVALID_TOKEN");
    ok(web.reset(&young, NEW_PASSWORD).await);

    refused(web.forgot(ANN).await, 429, "RATE_LIMITED");
    for status in [202, 202, 429] {
        assert_eq!(web.forgot("nobody@example.com").await.status, status);
    }
}

#[tokio::test]
async fn an_address_can_be_required_to_be_verified_before_a_login_or_reset() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (_authority, web) = launch(mailing(&inbox, "require_verified_email = true")).await;
    assert!(
        ok(web.register(ANN, PASSWORD).await)
            .get("tokens")
            .is_none()
    );
    ok(web.register("bob@example.com", PASSWORD).await);
    ok(web.forgot("bob@example.com").await);
    refused(web.login(ANN, PASSWORD).await, 403, "EMAIL_NOT_VERIFIED");
    refused(
        web.login(ANN, NEW_PASSWORD).await,
        401,
        "INVALID_CREDENTIALS",
    );

    ok(web.post("/send-verification", json!({"email": ANN})).await);
    let tokens = [
        inbox.token(ANN, VERIFY, 0).await,
        inbox.token(ANN, VERIFY, 1).await,
    ];
    // The owner of the mailbox cannot let in a password that somebody else chose.
    refused(web.verify(&tokens[0]).await, 401, "INVALID_CREDENTIALS");
    ok(web
        .post(
            "/verify-email",
            json!({"token": tokens[0], "password": PASSWORD}),
        )
        .await);
    for token in &tokens {
        refused(web.verify(token).await, 401, "INVALID_TOKEN");
    }
    assert_eq!(
        ok(web.login(ANN, PASSWORD).await)["user"]["emailVerified"],
        true
    );
    ok(web.forgot(ANN).await);
    inbox.token(ANN, RESET, 0).await;
    assert_eq!(
        inbox
            .mails()
            .iter()
            .filter(|mail| mail["subject"] == "Reset your password")
            .count(),
        1
    );
}

#[tokio::test]
async fn dev_turns_accounts_on_and_prints_their_mail() {
    let (port, dir, mut command) = (
        Port::claim(),
        tempfile::tempdir().unwrap(),
        authority_command(),
    );
    command
        .args([
            "dev",
            "--http-listen",
            &port.address().to_string(),
            "--data-dir",
        ])
        .arg(dir.path());
    for flag in [
        "--grpc-listen",
        "--sidecar-grpc-listen",
        "--sidecar-http-listen",
    ] {
        command.args([flag, "127.0.0.1:0"]);
    }
    let (dev, web) = (Process::spawn(&mut command), Visitor::of(port.address()));
    eventually("the guide", async || {
        dev.stdout().contains("/api/auth/register")
    })
    .await;
    ok(web.register(ANN, PASSWORD).await);
    ok(web
        .verify(
            &until("a mail", async || {
                token_in(&dev.stdout(), "/account/verify?token=")
            })
            .await,
        )
        .await);
    ok(web.forgot(ANN).await);
    ok(web
        .reset(
            &until("a mail", async || {
                token_in(&dev.stdout(), "/account/reset?token=")
            })
            .await,
            NEW_PASSWORD,
        )
        .await);
    ok(web.login(ANN, NEW_PASSWORD).await);
}
