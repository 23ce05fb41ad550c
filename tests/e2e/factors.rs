//! Second factors, step-up, and where a login comes from.

mod chromium;
mod codes;
mod importing;
mod passkeys;
mod places;
mod required;
mod step_up;

use crate::openid::{self, ANN, BOB, PASSWORD, cli, text};
use crate::prelude::*;
use crate::web::{Visitor, access, ok, refused};
use countersign_shared::clock::Clock;
use countersign_tests::browser::{Browser, Page};
use countersign_tests::http::Reply;

const PERIOD: Duration = Duration::from_secs(30);
pub const SECOND_FACTOR: &str = "/account/second-factor";

pub fn code_at(secret: &str, time: Time) -> String {
    let secret = totp_rs::Secret::try_from_base32(secret).unwrap();
    let app = totp_rs::Builder::new()
        .with_secret(secret)
        .build_noncompliant();
    app.generate(time.seconds() as u64).to_string()
}

/// A user's authenticator app.
pub struct Phone {
    secret: String,
    recovery: Vec<String>,
    clock: Clock,
}

impl Phone {
    /// Registers a user, who then adds it by the routes.
    pub async fn of(web: &Visitor, email: &str, clock: &Clock) -> Self {
        let me = web.holding(&ok(web.register(email, PASSWORD).await));
        let begun = ok(me.post("/mfa/totp", json!({"password": PASSWORD})).await);
        let secret = text(&begun, "secret").to_owned();
        let code = code_at(&secret, clock.now());
        let done = ok(me.post("/mfa/totp/confirm", json!({"code": code})).await);
        let recovery = serde_json::from_value(done["recoveryCodes"].clone()).unwrap();
        Self {
            secret,
            recovery,
            clock: clock.clone(),
        }
    }

    /// One that has not been used. The clock must be frozen.
    pub fn next_code(&self) -> String {
        self.clock.advance(PERIOD);
        code_at(&self.secret, self.clock.now())
    }

    async fn log_in(&self, web: &Visitor) -> Value {
        ok(finish(web, &ticket(web, ANN).await, &self.next_code()).await)
    }

    /// Fills in the page that asks for it.
    pub async fn answer(&self, browser: &mut Browser, page: &Page) -> Page {
        page.says(200, "Confirm that it is you");
        browser
            .submit(page, SECOND_FACTOR, &[("code", &self.next_code())])
            .await
    }
}

async fn start(more: &str) -> (Authority, Visitor, Clock) {
    let (authority, clock) = openid::start_frozen(more).await;
    let web = Visitor::of(authority.http());
    (authority, web, clock)
}

#[track_caller]
fn ticket_in(reply: Reply, step: &str) -> String {
    let body = reply.json();
    assert_eq!(body["error"]["step"], step, "{body}");
    assert!(body.get("tokens").is_none() && !reply.headers.contains_key("set-cookie"));
    refused(reply, 401, "MFA_REQUIRED");
    text(&body["error"], "ticket").into()
}

async fn ticket(web: &Visitor, email: &str) -> String {
    ticket_in(web.login(email, PASSWORD).await, "code")
}

async fn finish(web: &Visitor, ticket: &str, code: &str) -> Reply {
    web.post("/login/mfa", json!({"ticket": ticket, "code": code}))
        .await
}

/// The page that follows the password, in this browser.
async fn give_password(browser: &mut Browser) -> Page {
    let page = browser.get("/account/sign-in").await;
    openid::sign_in(browser, &page, ANN).await
}

async fn mailed(inbox: &inbox::Inbox, words: &str) {
    eventually(words, async || {
        inbox
            .mails()
            .iter()
            .any(|mail| mail.to_string().contains(words))
    })
    .await;
}
