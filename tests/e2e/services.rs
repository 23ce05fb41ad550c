//! Tokens between services: exchange, DPoP, clients with no secret, and another issuer's sign-out.

mod assertions;
mod binding;
mod exchange;
mod logout;
mod proofs;
mod stock_clients;
mod workloads;

use crate::issuers::{Foreign, Rig};
use crate::openid::{access, cli, ok, refused, text};
use crate::prelude::*;
use countersign_shared::{clock::Clock, listen::Address};
use countersign_tests::browser::{Fields, encode};
use countersign_tests::{dpop::Holder, http::Reply};
use std::net::SocketAddr;
use tonic::Status;

const INVALID: Verdict = Err(Reason::InvalidToken);
const REVOKED: Verdict = Err(Reason::TokenRevoked);
const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

async fn send(to: SocketAddr, method: &str, path: &str, headers: Fields<'_>, body: &str) -> Reply {
    let mut connection = http::Connection::open(&Address::Tcp(to)).await;
    connection.send(method, path, headers, body).await
}

async fn post(authority: &Authority, path: &str, form: Fields<'_>) -> Reply {
    send(authority.http(), "POST", path, &[], &encode(form)).await
}

/// Client credentials, with a JWT for a secret.
async fn own_token_by(authority: &Authority, jwt: &str, more: Fields<'_>) -> Reply {
    let kind = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    let usual = [
        ("grant_type", "client_credentials"),
        ("client_assertion_type", kind),
        ("client_assertion", jwt),
    ];
    let form = browser::overridden(&usual, more);
    post(authority, "/oauth/token", &form).await
}

fn strings(words: &str) -> Vec<String> {
    words.split_whitespace().map(String::from).collect()
}

fn trade(token: &str, audience: &str) -> pb::ExchangeRequest {
    pb::ExchangeRequest {
        subject_token: token.into(),
        audience: strings(audience),
        ..Default::default()
    }
}

async fn exchange(api: &Api, request: pb::ExchangeRequest) -> Result<String, Status> {
    let reply = api.tokens().exchange(request).await?;
    Ok(reply.into_inner().access_token)
}

/// One for [`AUDIENCE`].
async fn child_of(api: &Api, token: &str) -> String {
    exchange(api, trade(token, AUDIENCE)).await.unwrap()
}

fn bound_login(holder: &Holder) -> pb::IssueRequest {
    pb::IssueRequest {
        dpop_key_thumbprint: holder.thumbprint(),
        ..login("ann")
    }
}

/// What `Verify` says of a token with a new proof.
async fn proved(sidecar: &Sidecar, holder: &Holder, token: &str) -> Verdict {
    let url = "https://api.test/orders";
    let request = pb::VerifyRequest {
        token: token.into(),
        dpop_proof: holder.proof("GET", url, token),
        method: "GET".into(),
        url: url.into(),
        ..Default::default()
    };
    verdict_of(sidecar, request).await
}

async fn verdict_of(sidecar: &Sidecar, request: pb::VerifyRequest) -> Verdict {
    let mut client =
        pb::verifier_service_client::VerifierServiceClient::new(channel(&sidecar.url()));
    let reply = client.verify(request).await.unwrap().into_inner();
    match Reason::named(&reply.reason) {
        Some(reason) if !reply.valid => Err(reason),
        _ => {
            assert!(reply.valid && reply.claims.is_some(), "{reply:?}");
            Ok(())
        }
    }
}
