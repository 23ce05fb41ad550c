//! The OpenID provider and its pages.

mod account_page;
mod applications;
mod back_channel;
pub mod chromium;
mod device;
mod flow;
mod logout;
mod pages;
mod questions;
mod requests;
mod sessions;
mod tokens;

use crate::prelude::*;
use countersign_shared::{clock::Clock, listen::Address};
use countersign_tests::browser::{Browser, Fields, Page, encode, overridden};
use countersign_tests::http::Reply;
use std::net::SocketAddr;

pub const ANN: &str = "ann@example.com";
pub const BOB: &str = "bob@example.com";
pub const PASSWORD: &str = "plum-orbit-ladder-93";
pub const CALLBACK: &str = "https://app.example.com/callback";
/// From RFC 7636, appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
const SESSION_COOKIE: &str = "__Host-countersign_session";

/// `more` continues the table `[accounts]`.
pub fn config(more: &str) -> String {
    format!("[accounts]\nenabled = true\nfailure_delay = '0s'\n{more}")
}

pub async fn start(more: &str) -> Authority {
    Authority::builder().config(config(more)).start().await
}

pub async fn start_frozen(more: &str) -> (Authority, Clock) {
    let clock = frozen_clock();
    let builder = Authority::builder().config(config(more)).clock(&clock);
    (builder.start().await, clock)
}

/// Runs a command that must succeed. `line` is split at its spaces.
pub async fn cli(authority: &Authority, line: &str) -> Value {
    let words: Vec<_> = line.split_whitespace().chain(["--json"]).collect();
    serde_json::from_str(&authority.cli(&words).await.success()).unwrap()
}

/// A browser in which a new user has registered.
pub async fn registered(authority: &Authority, email: &str) -> Browser {
    let mut browser = Browser::new(&[authority.http()]);
    let form = browser.get("/account/register").await;
    let fields = [
        ("name", "Ann Lee"),
        ("email", email),
        ("password", PASSWORD),
    ];
    let done = browser.submit(&form, "/account/register", &fields).await;
    done.says(200, "Your account");
    browser
}

/// Fills in the sign-in page.
pub async fn sign_in(browser: &mut Browser, page: &Page, email: &str) -> Page {
    let fields = [("email", email), ("password", PASSWORD)];
    browser.submit(page, "/account/sign-in", &fields).await
}

/// Another browser of a user who has registered.
pub async fn signed_in(authority: &Authority, email: &str) -> Browser {
    let mut browser = Browser::new(&[authority.http()]);
    let page = browser.get("/account").await;
    let done = sign_in(&mut browser, &page, email).await;
    done.says(200, "Your account");
    browser
}

pub async fn is_signed_in(browser: &mut Browser) -> bool {
    browser.get("/account").await.path == "/account"
}

/// An application's side of the protocol.
#[derive(Clone)]
pub struct App {
    pub name: String,
    pub secret: String,
    pub address: SocketAddr,
    /// A DPoP proof, for its next request.
    pub proof: Option<String>,
}

impl App {
    /// `line` is its name and any more flags. Its ID tokens use ES256, whose keys are quick to make.
    pub async fn create(authority: &Authority, line: &str) -> Self {
        let flags = format!("--redirect-uri {CALLBACK} --id-token-algorithm ES256");
        Self::create_with(authority, &format!("{line} {flags}")).await
    }

    pub async fn create_with(authority: &Authority, line: &str) -> Self {
        let made = cli(authority, &format!("app create {line}")).await;
        Self {
            name: made["client_id"].as_str().unwrap().into(),
            secret: made["client_secret"].as_str().unwrap_or_default().into(),
            address: authority.http(),
            proof: None,
        }
    }

    fn at(&self, address: SocketAddr) -> Self {
        Self {
            address,
            ..self.clone()
        }
    }

    fn query(&self, changes: Fields) -> String {
        let usual = [
            ("response_type", "code"),
            ("client_id", &self.name),
            ("redirect_uri", CALLBACK),
            ("scope", "openid"),
            ("state", "the state"),
            ("nonce", "the nonce"),
            ("code_challenge", CHALLENGE),
            ("code_challenge_method", "S256"),
        ];
        encode(&overridden(&usual, changes))
    }

    /// Sends a browser to the authorization endpoint.
    pub async fn ask(&self, browser: &mut Browser, changes: Fields<'_>) -> Page {
        let path = format!("/oauth/authorize?{}", self.query(changes));
        browser.get(&path).await
    }

    async fn send(&self, path: &str, headers: Fields<'_>, fields: Fields<'_>) -> Reply {
        let proof = [("client_id", &*self.name), ("client_secret", &self.secret)];
        let body = encode(&overridden(&proof, fields));
        let mut connection = http::Connection::open(&Address::Tcp(self.address)).await;
        connection.send("POST", path, headers, &body).await
    }

    pub async fn post(&self, path: &str, fields: Fields<'_>) -> Reply {
        let proof = self.proof.as_deref().map(|proof| ("dpop", proof));
        self.send(path, proof.as_slice(), fields).await
    }

    /// Redeems the code with which a browser is sent back.
    pub async fn redeem(&self, returned: &Page, changes: Fields<'_>) -> Reply {
        let answer = returned.answer();
        assert!(answer.contains_key("code"), "{answer:?}");
        let usual = [
            ("grant_type", "authorization_code"),
            ("code", &answer["code"]),
            ("redirect_uri", CALLBACK),
            ("code_verifier", VERIFIER),
        ];
        self.post("/oauth/token", &overridden(&usual, changes))
            .await
    }

    /// The whole flow, in a browser that need be asked nothing.
    pub async fn tokens(&self, browser: &mut Browser, changes: Fields<'_>) -> Value {
        let returned = self.ask(browser, changes).await;
        ok(self.redeem(&returned, &[]).await)
    }

    pub async fn refresh(&self, tokens: &Value, more: Fields<'_>) -> Reply {
        let usual = [
            ("grant_type", "refresh_token"),
            ("refresh_token", text(tokens, "refresh_token")),
        ];
        self.post("/oauth/token", &overridden(&usual, more)).await
    }

    async fn userinfo(&self, token: &str) -> Reply {
        let bearer = format!("Bearer {token}");
        let mut connection = http::Connection::open(&Address::Tcp(self.address)).await;
        let headers = [("authorization", &*bearer)];
        connection.get("/oauth/userinfo", &headers).await
    }

    async fn has_session(&self, tokens: &Value) -> bool {
        let token = [("token", text(tokens, "refresh_token"))];
        let active = self.post("/oauth/introspect", &token).await.json()["active"] == true;
        let status = self.userinfo(access(tokens)).await.status;
        assert_eq!(status, if active { 200 } else { 401 });
        active
    }
}

#[track_caller]
pub fn text<'a>(object: &'a Value, name: &str) -> &'a str {
    let Some(text) = object[name].as_str() else {
        panic!("{object} has no {name}")
    };
    text
}

#[track_caller]
pub fn access(tokens: &Value) -> &str {
    text(tokens, "access_token")
}

#[track_caller]
fn identity(tokens: &Value) -> Value {
    jwt::payload(text(tokens, "id_token"))
}

fn session_of(tokens: &Value) -> String {
    text(&jwt::payload(access(tokens)), "sid").into()
}

#[track_caller]
pub fn ok(reply: Reply) -> Value {
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.json()
}

/// Returns the description.
#[track_caller]
pub fn refused(reply: Reply, error: &str) -> String {
    let status = if error == "invalid_client" { 401 } else { 400 };
    let body = reply.json();
    assert_eq!(
        (reply.status, text(&body, "error")),
        (status, error),
        "{body}"
    );
    text(&body, "error_description").into()
}

/// The browser must be sent back with this error, and all that goes with one.
#[track_caller]
fn returned_with(page: &Page, error: &str) {
    assert!(page.location().starts_with(CALLBACK), "{page:?}");
    let answer = page.answer();
    let found = ["error", "state", "iss", "code"].map(|name| answer.get(name).map(|it| &**it));
    let wanted = [Some(error), Some("the state"), Some(ISSUER), None];
    assert_eq!(found, wanted, "{answer:?}");
}
