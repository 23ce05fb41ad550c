//! Signing in with other providers. The presets meet mocks that answer as each provider's documents say.

mod linking;
mod presets;

use crate::openid::{self, ANN, PASSWORD, cli, text};
use crate::prelude::*;
use countersign_shared::clock::Clock;
use countersign_tests::browser::{Browser, Page, encode};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

const SECRET: &str = "the client's secret";

/// What the mock answers for a code.
#[derive(Default)]
struct Grant {
    challenge: String,
    tokens: Value,
    /// At GitHub's `/user` and `/user/emails`.
    user: Value,
}

struct Upstream {
    url: String,
    /// Below `url`.
    issuer: String,
    signer: Arc<Mutex<jwt::Signer>>,
    grants: Arc<Mutex<BTreeMap<String, Grant>>>,
    secret: tempfile::NamedTempFile,
    _mock: Mock,
}

fn form(bytes: &[u8]) -> BTreeMap<String, String> {
    form_urlencoded::parse(bytes).into_owned().collect()
}

fn redeem(grants: &BTreeMap<String, Grant>, form: &BTreeMap<String, String>) -> Value {
    let hash =
        aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, form["code_verifier"].as_bytes());
    match grants
        .get(&form["code"])
        .filter(|grant| grant.challenge == jwt::encode(hash))
    {
        Some(grant) if form["client_secret"] == SECRET => grant.tokens.clone(),
        _ => json!({"error": "bad_verification_code"}),
    }
}

impl Upstream {
    /// Its metadata names `issuer`, below its URL.
    async fn start(issuer: &'static str) -> Self {
        let signer = Arc::new(Mutex::new(jwt::Signer::generate()));
        let grants = Arc::new(Mutex::new(BTreeMap::<String, Grant>::new()));
        let (keys, known) = (signer.clone(), grants.clone());
        let mock = Mock::start(move |head, body| {
            let header = |name| {
                head.headers
                    .get(name)
                    .map_or("", |value| value.to_str().unwrap())
            };
            let (url, known) = (format!("http://{}", header("host")), known.lock().unwrap());
            let user = || {
                known[header("authorization").trim_start_matches("Bearer ")]
                    .user
                    .clone()
            };
            let answer = match head.uri.path() {
                path if path.ends_with("/.well-known/openid-configuration") => json!({
                    "issuer": format!("{url}{issuer}"),
                    "authorization_endpoint": format!("{url}/authorize"),
                    "token_endpoint": format!("{url}/token"),
                    "jwks_uri": format!("{url}/keys"),
                    "token_endpoint_auth_methods_supported": ["client_secret_post"],
                }),
                "/keys" => json!({"keys": [keys.lock().unwrap().jwk()]}),
                "/token" | "/login/oauth/access_token"
                    if header("accept") == "application/json" =>
                {
                    redeem(&known, &form(&body))
                }
                "/api/v3/user" if !header("user-agent").is_empty() => user(),
                "/api/v3/user/emails" => user()["emails"].clone(),
                _ => {
                    return ::http::Response::builder()
                        .status(404)
                        .body(String::new())
                        .ok();
                }
            };
            Some(::http::Response::new(answer.to_string()))
        });
        let (mock, secret) = (mock.await, tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&secret, format!("{SECRET}\r\n")).unwrap();
        let url = format!("http://{}", mock.address());
        Self {
            issuer: format!("{url}{issuer}"),
            url,
            signer,
            grants,
            secret,
            _mock: mock,
        }
    }

    /// Its table, with the issuer at `path`.
    fn table(&self, path: &str, more: &str) -> String {
        let (url, file) = (&self.url, self.secret.path());
        format!(
            "[accounts.providers.corp]\nissuer = '{url}{path}'\nclient_id = 'us'\nclient_secret_file = {file:?}\n{more}\n"
        )
    }

    /// Signs someone in there. Returns the callback's path.
    fn approve(&self, sent: &Page, person: Value) -> String {
        assert!(sent.location().starts_with(&self.url), "{sent:?}");
        let (asked, code) = (sent.answer(), fastrand::u64(..).to_string());
        let usual = json!({"iss": self.issuer, "aud": "us", "sub": "1", "exp": i32::MAX, "nonce": asked.get("nonce")});
        let id_token = self.signer.lock().unwrap().sign(
            &json!({"alg": "ES256"}),
            &jwt::patched(usual, person.clone()),
        );
        let grant = Grant {
            challenge: asked["code_challenge"].clone(),
            tokens: json!({"access_token": code, "id_token": asked.get("nonce").map(|_| id_token)}),
            user: person,
        };
        self.grants.lock().unwrap().insert(code.clone(), grant);
        format!(
            "{}?{}",
            asked["redirect_uri"],
            encode(&[("code", &code), ("state", &asked["state"])])
        )
    }

    async fn sign_in(&self, browser: &mut Browser, person: Value) -> Page {
        let callback = self.approve(&leave(browser).await, person);
        browser.get(&callback).await
    }

    /// In a new browser.
    async fn visit(&self, authority: &Authority, person: Value) -> Page {
        self.sign_in(&mut Browser::new(&[authority.http()]), person)
            .await
    }

    async fn link(&self, browser: &mut Browser, person: Value) -> Page {
        let account = browser.get("/account").await;
        let sent = browser
            .submit(&account, "/account/link", &[("provider", "corp")])
            .await;
        browser.get(&self.approve(&sent, person)).await
    }
}

async fn leave(browser: &mut Browser) -> Page {
    let page = browser.get("/account/sign-in").await;
    browser
        .submit(&page, "/account/provider", &[("provider", "corp")])
        .await
}

fn person(sub: &str, email: &str) -> Value {
    json!({"sub": sub, "email": email, "email_verified": true})
}

#[tokio::test]
async fn a_callback_works_once_in_its_own_browser_and_concurrent_ones_never_swap_users() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let upstream = Upstream::start("").await;
    let replicas = Replicas::start(
        stores
            .authority()
            .config(openid::config(&upstream.table("", ""))),
        2,
    )
    .await;
    let browser = || Browser::new(&[replicas[0].http(), replicas[1].http()]);
    join_all((0..12).map(async |number| {
        let (mut own, email) = (browser(), format!("user-{number}@corp.test"));
        let callback =
            upstream.approve(&leave(&mut own).await, person(&number.to_string(), &email));
        browser().get(&callback).await.says(400, "another browser");
        let mut twin = own.clone();
        let (one, other) = tokio::join!(own.get(&callback), twin.get(&callback));
        let (won, lost) = if one.reply.status == 200 {
            (one, other)
        } else {
            (other, one)
        };
        won.says(200, &email);
        lost.says(400, "is finished");
    }))
    .await;
}

#[tokio::test]
async fn an_id_token_must_be_this_providers_for_us_and_for_this_sign_in() {
    let upstream = Upstream::start("").await;
    let authority = openid::start(&upstream.table("", "")).await;
    for (wrong, cause) in [
        (json!({"iss": "https://other.test"}), "another `iss`"),
        (json!({"aud": "them"}), "another client"),
        (
            json!({"aud": ["us", "them"], "azp": "them"}),
            "another client",
        ),
        (json!({"nonce": "other"}), "another sign-in"),
        (json!({"exp": 1}), "expired"),
        (json!({"sub": ""}), "`sub`"),
    ] {
        upstream
            .visit(&authority, jwt::patched(person("1", ANN), wrong))
            .await
            .says(409, "did not work");
        authority.logs(cause).await;
    }
    let mut browser = Browser::new(&[authority.http()]);
    let callback = upstream.approve(&leave(&mut browser).await, person("1", ANN));
    *upstream.signer.lock().unwrap() = jwt::Signer::generate();
    // Its new key is fetched when a token needs it, and the old one is then gone.
    upstream
        .visit(&authority, person("1", ANN))
        .await
        .says(200, ANN);
    browser.get(&callback).await.says(409, "did not work");
    let callback = upstream.approve(&leave(&mut browser).await, person("1", ANN));
    browser
        .get(&format!("{callback}&iss=https://other.test"))
        .await
        .says(409, "did not work");
    let callback = upstream.approve(&leave(&mut browser).await, person("1", ANN));
    browser
        .get(&callback.replace("code=", "error="))
        .await
        .says(403, "cancelled");
}

#[tokio::test]
async fn a_domain_rule_takes_only_a_verified_address_of_that_very_domain() {
    let upstream = Upstream::start("").await;
    let authority = openid::start(&upstream.table("", "domains = ['Corp.test']")).await;
    for email in [
        "a@x@corp.test",
        "\"a@x\"@corp.test",
        "a@corp.test@x",
        "a@xcorp.test",
        "a@sub.corp.test",
    ] {
        upstream
            .visit(&authority, person("1", email))
            .await
            .says(403, "may not sign in");
    }
    let unverified = json!({"email": "a@corp.test", "email_verified": "false"});
    upstream
        .visit(&authority, unverified)
        .await
        .says(403, "may not sign in");
    upstream
        .visit(&authority, person("1", "A@CORP.test"))
        .await
        .says(200, "a@corp.test");
    upstream
        .visit(&authority, person("1", "a@left.test"))
        .await
        .says(403, "may not sign in");
}

#[tokio::test]
async fn an_application_gets_the_providers_auth_time_and_can_have_it_renewed() {
    let upstream = Upstream::start("").await;
    let authority = openid::start(&upstream.table("", "")).await;
    let app = openid::App::create(&authority, "shop").await;
    let mut browser = Browser::new(&[authority.http()]);
    let now = Clock::system().now().seconds();
    let proved = |time: i64| jwt::patched(person("1", ANN), json!({"auth_time": time}));
    upstream.sign_in(&mut browser, proved(now - 3600)).await;
    let claims = jwt::payload(text(&app.tokens(&mut browser, &[]).await, "id_token"));
    assert_eq!(
        (&claims["auth_time"], &claims["amr"]),
        (&json!(now - 3600), &json!(["fed"]))
    );

    let page = app.ask(&mut browser, &[("max_age", "60")]).await;
    for (time, status) in [(now - 3600, 409), (now, 303)] {
        let sent = browser
            .submit(&page, "/account/provider", &[("provider", "corp")])
            .await;
        assert_eq!(sent.answer()["prompt"], "login");
        assert_eq!(
            browser
                .get(&upstream.approve(&sent, proved(time)))
                .await
                .reply
                .status,
            status
        );
    }
}
