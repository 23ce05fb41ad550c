//! Applications are told when their sessions end.

use super::*;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// An application's back-channel endpoint.
pub struct Listener {
    server: Mock,
    tokens: Arc<Mutex<Vec<String>>>,
    /// What it answers. With zero it never does.
    status: Arc<AtomicU16>,
}

impl Listener {
    pub async fn start(status: u16) -> Self {
        let tokens = Arc::new(Mutex::new(Vec::new()));
        let status = Arc::new(AtomicU16::new(status));
        let (kept, answer) = (tokens.clone(), status.clone());
        let server = Mock::start(move |head, body| {
            assert_eq!(
                head.headers["content-type"],
                "application/x-www-form-urlencoded"
            );
            let token = str::from_utf8(&body).unwrap().strip_prefix("logout_token=");
            let status = answer.load(SeqCst);
            if status == 200 {
                kept.lock().unwrap().push(token.unwrap().to_owned());
            }
            ::http::Response::builder()
                .status(status)
                .body(String::new())
                .ok()
        });
        Self {
            server: server.await,
            tokens,
            status,
        }
    }

    pub fn flag(&self) -> String {
        format!(
            "--backchannel-logout-uri http://{}/logout",
            self.server.address()
        )
    }

    fn told(&self, tokens: &Value) -> Vec<String> {
        let mut all = self.tokens.lock().unwrap().clone();
        all.retain(|token| jwt::payload(token)["sid"] == identity(tokens)["sid"]);
        all
    }

    /// Waits for the logout token of this session.
    #[track_caller]
    fn hears_of(&self, tokens: &Value) -> impl Future<Output = String> {
        until("a logout token", async || self.told(tokens).pop())
    }
}

#[tokio::test]
async fn however_a_session_ends_its_application_is_told() {
    let (authority, clock) = start_frozen("[profiles.default]\nmax_sessions = 3").await;
    let listener = Listener::start(200).await;
    let app = App::create(&authority, &format!("shop {}", listener.flag())).await;
    let mut bobs_browser = registered(&authority, BOB).await;
    let mut bobs = app.tokens(&mut bobs_browser, &[]).await;
    let mut browser = registered(&authority, ANN).await;

    let tokens = app.tokens(&mut browser, &[]).await;
    let page = browser.get("/account").await;
    browser.submit(&page, "/account/sign-out", &[]).await;
    let token = listener.hears_of(&tokens).await;
    assert_eq!(jwt::header(&token)["typ"], "logout+jwt");
    let claims = flow::verified(&authority, &token).await;
    let now = clock.now().seconds();
    let wanted = json!({
        "iss": ISSUER, "aud": "shop", "sub": identity(&tokens)["sub"], "sid": session_of(&tokens),
        "iat": now, "exp": now + 120, "jti": text(&claims, "jti"),
        "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
    });
    assert_eq!(claims, wanted);
    let as_hint = app.ask(&mut browser, &[("id_token_hint", &token)]).await;
    returned_with(&as_hint, "invalid_request");

    // A reused refresh token, and a session that makes room for others.
    let mut browser = signed_in(&authority, ANN).await;
    let reused = app.tokens(&mut browser, &[]).await;
    ok(app.refresh(&reused, &[]).await);
    clock.advance(MINUTE);
    refused(app.refresh(&reused, &[]).await, "invalid_grant");
    listener.hears_of(&reused).await;
    let mut four = Vec::new();
    for _ in 0..4 {
        four.push(app.tokens(&mut signed_in(&authority, ANN).await, &[]).await);
    }
    listener.hears_of(&four[0]).await;
    assert!(listener.told(&four[1]).is_empty());

    // Signing out everywhere is one entry of the log, and reaches each session.
    let page = browser.get("/account").await;
    browser
        .submit(&page, "/account/devices", &[("session", "all")])
        .await;
    for tokens in &four {
        listener.hears_of(tokens).await;
    }

    // One idles out, and one that is refreshed does not.
    let idle = app.tokens(&mut signed_in(&authority, ANN).await, &[]).await;
    for _ in 0..2 {
        clock.advance(4 * DAY);
        bobs = ok(app.refresh(&bobs, &[]).await);
    }
    listener.hears_of(&idle).await;
    assert!(listener.told(&bobs).is_empty());

    // This writes no entry at all.
    cli(&authority, "key revoke-refresh --all").await;
    listener.hears_of(&bobs).await;

    let last = app.tokens(&mut signed_in(&authority, ANN).await, &[]).await;
    cli(&authority, "app delete shop").await;
    listener.hears_of(&last).await;
    let left = "records WHERE CAST(id AS TEXT) LIKE 'logout-%'";
    eventually("its records to go", async || {
        authority.rows(left).await == 0
    })
    .await;
    assert_eq!(
        listener.tokens.lock().unwrap().len(),
        9,
        "each is told once"
    );
}

#[tokio::test]
async fn a_notice_outlasts_failures_and_its_replica_and_a_silent_application_holds_up_no_other() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let mut replicas = Replicas::start(stores.authority().config(config("")), 2).await;
    replicas.sort_by_key(|replica| !replica.admin_key_file().exists());
    let (silent, failing) = tokio::join!(Listener::start(0), Listener::start(503));
    let slow = App::create(&replicas[0], &format!("slow {}", silent.flag())).await;
    let app = App::create(&replicas[0], &format!("shop {}", failing.flag())).await;
    let mut browser = registered(&replicas[0], ANN).await;
    for _ in 0..40 {
        slow.tokens(&mut browser, &[]).await;
    }
    let tokens = app.tokens(&mut browser, &[]).await;

    cli(&replicas[0], &format!("user disable {ANN}")).await;
    let failures = || {
        replicas
            .iter()
            .map(|replica| replica.log().matches("it answered 503").count())
    };
    eventually("a second try", async || failures().sum::<usize>() >= 2).await;
    assert!(silent.server.requests() < 40, "it came before their turn");
    replicas[0].kill().await;
    failing.status.store(200, SeqCst);
    failing.hears_of(&tokens).await;
}

/// Makes a notice fail until it is given up.
async fn give_up(authority: &Authority, clock: &Clock) -> pb::AuditEvent {
    let listener = Listener::start(500).await;
    let app = App::create(authority, &format!("shop {}", listener.flag())).await;
    let tokens = app.tokens(&mut registered(authority, ANN).await, &[]).await;
    let api = authority.admin();
    api.revoke(Target::SessionId(session_of(&tokens)))
        .await
        .unwrap();
    for tries in 1..=13 {
        let waiting = format!("records WHERE CAST(body AS TEXT) LIKE '%\"tries\":{tries}}}'");
        eventually("the next try", async || {
            let is_tried = listener.server.requests() >= tries;
            if !is_tried && authority.rows(&waiting).await == 0 {
                clock.advance(30 * MINUTE);
            }
            is_tried
        })
        .await;
    }
    until("the event", async || {
        api.events_of("logout_undelivered").await.pop()
    })
    .await
}

#[tokio::test]
async fn a_notice_that_never_arrives_is_given_up_with_an_event() {
    let (authority, clock) = start_frozen("").await;
    let event = give_up(&authority, &clock).await;
    assert_eq!(event.target, "shop");
    assert_says(&event.reason, "it answered 500");
}
