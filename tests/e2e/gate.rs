//! Rules, through the reverse proxy and the tower layer alike.

mod browsers;
mod field_cases;
mod files;
mod layer;
mod rules;

use crate::prelude::*;
use axum::{Json, Router, extract::Request};
use countersign_shared::listen::Address;
use countersign_sidecar::{Clock, Feed, Gate, Options, Rules};
use countersign_tests::http::{Connection, Reply};
use std::net::SocketAddr;

/// A gate in this process, once it is ready.
async fn gate(authority: &Authority, rules: &str) -> (Feed, Gate) {
    let feed = Feed::start(
        &Options::new(authority.url(), authority.admin_key_file(), AUDIENCE),
        Clock::system(),
    )
    .unwrap();
    eventually("the feed", async || feed.verifier().readiness().is_ok()).await;
    let gate = Gate::new(feed.verifier().clone(), Rules::from_toml(rules).unwrap());
    (feed, gate)
}

/// The proxy and an axum service, with the same rules. Both answer with what the service saw.
struct Ways {
    authority: Authority,
    proxy: Fronted,
    layer: SocketAddr,
    _feed: Feed,
}

impl Ways {
    async fn start(rules: &str) -> Self {
        let authority = Authority::start().await;
        let proxy = Fronted::start(Sidecar::builder(&authority), rules).await;
        let (_feed, gate) = gate(&authority, rules).await;
        let describe = async |request: Request| Json(backend::describe(&request.into_parts().0));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let layer = listener.local_addr().unwrap();
        tokio::spawn(
            axum::serve(listener, Router::new().fallback(describe).layer(gate)).into_future(),
        );
        Self {
            authority,
            proxy,
            layer,
            _feed,
        }
    }

    /// A token for `ann`.
    async fn token(&self, scopes: &[&str], custom: Value) -> String {
        let scopes = scopes.iter().map(ToString::to_string).collect();
        let request = pb::IssueRequest {
            scopes,
            claims: claims(custom),
            ..login("ann")
        };
        self.authority
            .admin()
            .issue(request)
            .await
            .unwrap()
            .access_token
    }

    /// `line` is like `GET /`. Checks the status that both give.
    async fn expect(
        &self,
        status: u16,
        line: &str,
        token: &str,
        headers: &[(&str, &str)],
    ) -> Vec<Reply> {
        let ((method, path), bearer) = (line.split_once(' ').unwrap(), format!("Bearer {token}"));
        let headers = [
            headers,
            &[("authorization", &*bearer)][..usize::from(!token.is_empty())],
        ]
        .concat();
        let mut replies = Vec::new();
        for (way, address) in [("proxy", self.proxy.address()), ("layer", self.layer)] {
            let reply = Connection::open(&Address::Tcp(address))
                .await
                .send(method, path, &headers, "")
                .await;
            assert_eq!(
                reply.status, status,
                "{line} with {headers:?} through the {way}: {reply:?}"
            );
            assert_eq!(
                reply.headers.contains_key("www-authenticate"),
                status != 200,
                "{reply:?}"
            );
            replies.push(reply);
        }
        replies
    }

    /// The headers with `auth` in their names that the service saw, but for `authorization`. Both
    /// must agree.
    async fn identity(&self, line: &str, token: &str, headers: &[(&str, &str)]) -> Value {
        let of = |reply: &Reply| -> Value {
            let Value::Object(all) = reply.json()["headers"].take() else {
                panic!("{reply:?}")
            };
            all.into_iter()
                .filter(|(name, _)| name.contains("auth") && name != "authorization")
                .collect()
        };
        let replies = self.expect(200, line, token, headers).await;
        assert_eq!(of(&replies[0]), of(&replies[1]));
        of(&replies[0])
    }
}
