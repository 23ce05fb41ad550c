//! Unary calls by the Connect protocol, on the gRPC ports.

use crate::prelude::*;
use countersign_shared::listen::Address;
use prost::Message;
use std::net::SocketAddr;

const JSON: (&str, &str) = ("content-type", "application/json");
const ISSUE: &str = "TokenService/Issue";

async fn send(to: SocketAddr, method: &str, headers: &[(&str, &str)], body: &str) -> http::Reply {
    let mut connection = http::Connection::open(&Address::Tcp(to)).await;
    connection
        .send("POST", &format!("/countersign.v1.{method}"), headers, body)
        .await
}

async fn call(authority: &Authority, key: &str, method: &str, body: impl ToString) -> http::Reply {
    send(
        authority.grpc(),
        method,
        &[JSON, ("authorization", &format!("Bearer {key}"))],
        &body.to_string(),
    )
    .await
}

#[track_caller]
fn assert_error(reply: &http::Reply, status: u16, code: &str, words: &str) {
    assert_eq!(
        (reply.status, reply.json()["code"].as_str()),
        (status, Some(code)),
        "{reply:?}"
    );
    assert_says(reply.json()["message"].as_str().unwrap(), words);
}

#[tokio::test]
async fn json_issues_verifies_and_revokes() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let key = authority.admin().key_for("login", Role::Issuer).await;
    let login = json!({"subject": "ann", "audience": [AUDIENCE], "claims": {"seats": 3, "share": 0.9999999999999999}, "access_ttl": "60s"});
    // As Windows saves it.
    let issued = call(&authority, &key, ISSUE, format!("\u{feff}{login:#}\r\n")).await;
    assert_eq!(issued.header("cache-control"), "no-store");
    let token = issued.json()["tokens"]["accessToken"].take();

    let question = json!({"token": token}).to_string();
    let verify = async || {
        send(sidecar.grpc(), "VerifierService/Verify", &[JSON], &question)
            .await
            .json()
    };
    assert_eq!(verify().await["claims"]["seats"], json!(3));
    assert_eq!(verify().await["claims"]["share"], json!(0.9999999999999999));
    let revoked = call(
        &authority,
        &key,
        "TokenService/Revoke",
        json!({"token": token, "wait": "30s"}),
    )
    .await;
    assert_eq!(revoked.json()["confirmed"], true);
    let verdict = verify().await;
    assert_eq!(
        (&verdict["valid"], &verdict["reason"]),
        (&json!(false), &json!("TOKEN_REVOKED"))
    );
    assert_eq!(
        authority.admin().events_of("revocation").await[0].caller,
        "login"
    );
}

#[tokio::test]
async fn every_unary_method_is_served_and_all_but_one_need_a_key() {
    let authority = Authority::builder()
        .config("accounts.enabled = true")
        .start()
        .await;
    let files = prost_types::FileDescriptorSet::decode(countersign_proto::DESCRIPTORS)
        .unwrap()
        .file;
    let mut open = Vec::new();
    for service in files
        .iter()
        .flat_map(|file| &file.service)
        .filter(|service| service.name() != "VerifierService")
    {
        for method in &service.method {
            let name = format!("{}/{}", service.name(), method.name());
            let reply = call(&authority, &authority.admin_key(), &name, "{}").await;
            if method.server_streaming() {
                assert_error(&reply, 501, "unimplemented", "only over gRPC");
                continue;
            }
            assert!([200, 400, 401].contains(&reply.status), "{name}: {reply:?}");
            assert!(
                !reply.body.contains("UNAUTHORIZED") && !reply.body.contains("the body"),
                "{name}: {reply:?}"
            );
            if !send(authority.grpc(), &name, &[JSON], "{}")
                .await
                .body
                .contains("UNAUTHORIZED")
            {
                open.push(name);
            }
        }
    }
    assert_eq!(open, ["KeyService/GetJwks"]);
}

#[tokio::test]
async fn roles_and_rate_limits_are_those_of_grpc() {
    let authority = Authority::builder()
        .config("rate_limits.issues_per_subject = '1/1h'")
        .start()
        .await;
    let login = json!({"subject": "ann", "audience": [AUDIENCE]});
    let verifier = authority.admin().key_for("edge", Role::Verifier).await;
    assert_error(
        &call(&authority, &verifier, ISSUE, &login).await,
        403,
        "permission_denied",
        "lacks the role",
    );
    assert_error(
        &call(&authority, "wrong", ISSUE, "not JSON").await,
        401,
        "unauthenticated",
        "UNAUTHORIZED",
    );

    authority.admin().sign_in("ann").await;
    let limited = call(&authority, &authority.admin_key(), ISSUE, &login).await;
    assert_error(&limited, 429, "resource_exhausted", "RATE_LIMITED");
    assert_says(&limited.body, r#""debug":{"reason":"RATE_LIMITED"}"#);
    assert!(limited.header("retry-after").parse::<u32>().unwrap() > 3000);
}

#[tokio::test]
async fn a_mistake_in_a_call_is_named() {
    let authority = Authority::start().await;
    let key = authority.admin_key();
    let deep = format!(
        r#"{{"claims": {}1{}}}"#,
        r#"{"a":"#.repeat(10_000),
        "}".repeat(10_000)
    );
    for (body, words) in [
        (r#"{"subjekt": "ann"}"#, "subjekt"),
        (r#"{"subject": "ann", "audience": "api"}"#, "`audience`"),
        (
            r#"{"subject": "ann", "accessTtl": "5m"}"#,
            "`accessTtl` must be a duration in seconds",
        ),
        (
            r#"{"subject": "ann", "subject": "bob"}"#,
            "`subject` is given twice",
        ),
        (
            r#"{"accessTtl": "1s", "access_ttl": "9s"}"#,
            "`accessTtl` is given twice",
        ),
        (r#"{"subject": "ann"} {}"#, "trailing"),
        ("", "subject"),
        (&deep, "IssueRequest"),
        (
            &json!({"subject": "a".repeat(256 << 10)}).to_string(),
            "256 KiB",
        ),
    ] {
        assert_error(
            &call(&authority, &key, ISSUE, body).await,
            400,
            "invalid_argument",
            words,
        );
    }
    assert_error(
        &call(&authority, &key, "TokenService/issue", "{}").await,
        404,
        "unimplemented",
        "no such method",
    );

    for other in [
        "application/x-www-form-urlencoded",
        "application/grpc-web+proto",
        "application/grpc+json",
    ] {
        let reply = send(authority.grpc(), ISSUE, &[("content-type", other)], "{}").await;
        assert_error(
            &reply,
            415,
            "invalid_argument",
            "Content-Type: application/json",
        );
    }
    let zipped = send(
        authority.grpc(),
        ISSUE,
        &[JSON, ("content-encoding", "br")],
        "{}",
    )
    .await;
    assert_error(&zipped, 501, "unimplemented", "identity");
    let page = http::Connection::open(&Address::Tcp(authority.grpc()))
        .await
        .get("/readyz", &[])
        .await;
    assert_error(&page, 405, "unimplemented", "on the HTTP port");
}

#[tokio::test]
async fn a_wait_ends_at_the_callers_timeout_and_the_revocation_stands() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let token = api.sign_in("ann").await.access_token;
    let mut silent = Watcher::open(&api, Watcher::hello(None)).await.unwrap();
    silent.catch_up().await;
    let key = format!("Bearer {}", authority.admin_key());
    let headers = [JSON, ("authorization", &key), ("connect-timeout-ms", "500")];
    let reply = send(
        authority.grpc(),
        "TokenService/Revoke",
        &headers,
        r#"{"subject": "ann", "wait": "60s"}"#,
    )
    .await;
    assert_error(&reply, 504, "deadline_exceeded", "timeout");
    eventually("the revocation", async || {
        api.verdict(&token).await == Err(Reason::TokenRevoked)
    })
    .await;
}

#[tokio::test]
async fn a_user_with_an_impossible_date_does_not_spoil_its_page() {
    let authority = Authority::builder()
        .config("accounts.enabled = true")
        .start()
        .await;
    let created_at = Some(prost_types::Timestamp {
        seconds: 1_700_000_000_000,
        nanos: 0,
    });
    let user = Some(pb::User {
        email: "ann@example.com".into(),
        created_at,
        ..Default::default()
    });
    let records = vec![pb::UserRecord {
        user,
        ..Default::default()
    }];
    let import = pb::ImportUsersRequest {
        records,
        ..Default::default()
    };
    let key = format!("Bearer {}", authority.admin_key());
    let channel = tonic::transport::Endpoint::new(authority.url())
        .unwrap()
        .connect()
        .await
        .unwrap();
    let mut request = tonic::Request::new(import);
    request
        .metadata_mut()
        .insert("authorization", key.parse().unwrap());
    pb::directory_service_client::DirectoryServiceClient::new(channel)
        .import_users(request)
        .await
        .unwrap();

    let page = call(
        &authority,
        &authority.admin_key(),
        "DirectoryService/ListUsers",
        "{}",
    )
    .await;
    assert_says(&page.body, "9999-12-31");
}

#[tokio::test]
async fn buf_curl_calls_it() {
    let Some(mut buf) = tools::gateway("buf") else {
        return;
    };
    let authority = Authority::start().await;
    buf.args([
        "curl",
        "--schema",
        "proto",
        "--data",
        r#"{"subject": "ann", "audience": ["api"]}"#,
    ]);
    buf.args([
        "--header",
        &format!("Authorization: Bearer {}", authority.admin_key()),
    ]);
    let reply = run(buf.arg(format!("{}/countersign.v1.{ISSUE}", authority.url())))
        .await
        .success();
    let reply: Value = serde_json::from_str(&reply).unwrap();
    assert_eq!(
        authority
            .admin()
            .verdict(reply["tokens"]["accessToken"].as_str().unwrap())
            .await,
        Ok(())
    );
}

#[tokio::test]
async fn connects_own_node_client_calls_it() {
    let Some(mut node) = tools::node_with_packages() else {
        return;
    };
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    node.arg("tests/node/connect.js")
        .arg(authority.write("descriptors", countersign_proto::DESCRIPTORS));
    node.args([authority.url(), sidecar.url()])
        .arg(authority.admin_key_file());
    assert_eq!(run(&mut node).await.success().matches(": ok").count(), 4);
}
