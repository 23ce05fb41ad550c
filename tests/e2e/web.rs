//! The account routes. Every reply that these tests get is also checked against `openapi.json`.

mod browser;
mod cookies;
mod mail;
mod moving;
mod openapi;
mod passwords;
mod routes;
mod throttling;

use crate::prelude::*;
use countersign_shared::listen::Address;
use countersign_tests::http::Reply;
use std::net::SocketAddr;

const ANN: &str = "ann@example.com";
const PASSWORD: &str = "plum-orbit-ladder-93";
const NEW_PASSWORD: &str = "quiet-fennel-harbor-17";

/// `more` continues the table `[accounts]`.
fn config(more: &str) -> String {
    format!("[accounts]\nenabled = true\nfailure_delay = '0s'\n{more}")
}

async fn start(more: &str) -> (Authority, Visitor) {
    launch(Authority::builder().config(config(more))).await
}

async fn launch(builder: AuthorityBuilder) -> (Authority, Visitor) {
    let authority = builder.start().await;
    let visitor = Visitor::of(authority.http());
    (authority, visitor)
}

/// Calls the routes, with the same headers each time.
#[derive(Clone)]
pub struct Visitor {
    address: SocketAddr,
    headers: Vec<(&'static str, String)>,
}

impl Visitor {
    pub fn of(address: SocketAddr) -> Self {
        Self {
            address,
            headers: Vec::new(),
        }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut visitor = self.clone();
        visitor.headers.push((name, value.into()));
        visitor
    }

    /// With the access token of a reply.
    pub fn holding(&self, grant: &Value) -> Self {
        self.with("authorization", &format!("Bearer {}", access(grant)))
    }

    pub async fn raw(&self, method: &str, route: &str, body: &str) -> Reply {
        let headers: Vec<_> = self
            .headers
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .collect();
        let mut connection = http::Connection::open(&Address::Tcp(self.address)).await;
        connection
            .send(method, &format!("/api/auth{route}"), &headers, body)
            .await
    }

    /// `Value::Null` sends no body.
    async fn send(&self, method: &str, route: &str, body: Value) -> Reply {
        let reply = self
            .raw(
                method,
                route,
                &if body.is_null() {
                    String::new()
                } else {
                    body.to_string()
                },
            )
            .await;
        openapi::check(method, route, &body, &reply);
        reply
    }

    pub async fn get(&self, route: &str) -> Reply {
        self.send("GET", route, Value::Null).await
    }

    pub async fn post(&self, route: &str, body: Value) -> Reply {
        self.send("POST", route, body).await
    }

    pub async fn register(&self, email: &str, password: &str) -> Reply {
        self.post(
            "/register",
            json!({"email": email, "password": password, "name": "Ann"}),
        )
        .await
    }

    pub async fn login(&self, email: &str, password: &str) -> Reply {
        self.post("/login", json!({"email": email, "password": password}))
            .await
    }

    pub async fn refresh(&self, grant: &Value) -> Reply {
        self.post(
            "/refresh",
            json!({"refreshToken": grant["tokens"]["refreshToken"]}),
        )
        .await
    }

    async fn finds_ended(&self, grant: &Value) {
        refused(self.holding(grant).get("/me").await, 401, "TOKEN_REVOKED");
        refused(self.refresh(grant).await, 401, "TOKEN_REVOKED");
    }
}

pub fn access(grant: &Value) -> &str {
    grant["tokens"]["accessToken"].as_str().unwrap()
}

#[track_caller]
pub fn ok(reply: Reply) -> Value {
    assert!(matches!(reply.status, 200 | 202), "{reply:?}");
    reply.json()
}

/// Returns the message.
#[track_caller]
pub fn refused(reply: Reply, status: u16, code: &str) -> String {
    let error = &reply.json()["error"];
    assert_eq!(
        (reply.status, error["code"].as_str()),
        (status, Some(code)),
        "{reply:?}"
    );
    error["message"].as_str().unwrap().into()
}
