//! What must hold through every gateway.

use super::Rig;
use crate::prelude::*;
use GatewayKind::*;

/// The headers that the service saw and could take for identity, sorted, but for empty ones.
#[track_caller]
fn identity(reply: &http::Reply) -> Vec<String> {
    assert_eq!(reply.status, 200, "{reply:?}");
    let headers: Vec<(String, String)> =
        serde_json::from_value(reply.json()["headers"].take()).unwrap();
    let is_identity = |name: &str| name.replace(['_', '.'], "-").starts_with("x-auth-");
    let seen = headers
        .iter()
        .filter(|(name, value)| is_identity(name) && !value.is_empty());
    let mut lines: Vec<_> = seen
        .map(|(name, value)| format!("{name}: {value}"))
        .collect();
    lines.sort();
    lines
}

pub async fn the_service_sees_our_identity_and_never_the_clients(rig: Rig) {
    let request = pb::IssueRequest {
        scopes: vec!["read".into(), "write".into()],
        client_id: "web".into(),
        claims: claims(json!({"role": ["a,b", "c"]})),
        ..login("č\r\nx-auth-role: admin")
    };
    let tokens = rig.authority.admin().issue(request).await.unwrap();
    let (bearer, cookie) = (
        format!("Bearer {}", tokens.access_token),
        format!("access_token={}", tokens.access_token),
    );
    let token = ("authorization", bearer.as_str());
    let ours = [
        "x-auth-client: web",
        "x-auth-realm: default",
        "x-auth-role: a%2Cb,c",
        "x-auth-scope: read write",
        &format!("x-auth-session: {}", tokens.session_id),
        "x-auth-subject: %C4%8D%0D%0Ax-auth-role: admin",
    ];
    assert_eq!(identity(&rig.send("GET", "/", &[token]).await), ours);
    assert_eq!(
        identity(
            &rig.send("GET", "/feed", &[("cookie", "a=b"), ("cookie", &cookie)])
                .await
        ),
        ours
    );

    let names = [
        "x-auth-subject",
        "X-AUTH-SUBJECT",
        "x-auth-realm",
        "x-auth-session",
        "x-auth-scope",
        "x-auth-client",
    ];
    let forged: Vec<_> = names
        .into_iter()
        .chain(["x-auth-role"])
        .map(|name| (name, "forged"))
        .collect();
    assert_eq!(
        identity(
            &rig.send("GET", "/", &[&forged[..], &[token]].concat())
                .await
        ),
        ours
    );
    for path in ["/public", "/feed"] {
        assert_eq!(
            identity(&rig.send("GET", path, &forged).await),
            [""; 0],
            "{path}"
        );
    }
    let plain = rig.bearer(&[], json!({})).await;
    let seen = identity(
        &rig.send(
            "GET",
            "/",
            &[&forged[..], &[("authorization", &plain)]].concat(),
        )
        .await,
    );
    assert!(
        seen.len() == 4 && !seen.concat().contains("forged"),
        "{seen:?}"
    );

    // A gateway that cannot be told to drop these is told to refuse the request.
    for trick in [
        ("X_Auth_Subject", "forged"),
        ("x.auth.role", "forged"),
        ("connection", "x-auth-subject"),
        ("connection", "keep-alive, X-Auth-Role"),
    ] {
        for (path, expected) in [("/", &ours[..]), ("/public", &[])] {
            let reply = rig.send("GET", path, &[token, trick]).await;
            if reply.status != 403 || matches!(rig.kind, Envoy | Nginx) {
                assert_eq!(identity(&reply), expected, "{path} with {trick:?}");
            }
        }
    }

    let long: Vec<_> = (0..44).map(|n| format!("{n:%<250}")).collect();
    let long = rig
        .bearer(
            &long.iter().map(String::as_str).collect::<Vec<_>>(),
            json!({}),
        )
        .await;
    assert_eq!(
        rig.status("GET", "/", &[("authorization", &long)]).await,
        200,
        "a token of nearly 16 KiB"
    );

    let seen = rig
        .gateway
        .send("POST", "/a%20b/?c=%2F&d", &[token], "the body")
        .await
        .json();
    assert_eq!(
        [&seen["method"], &seen["uri"], &seen["body"]],
        ["POST", "/a%20b/?c=%2F&d", "the body"]
    );
    let upgrade = [token, ("connection", "upgrade"), ("upgrade", "websocket")];
    let reply = rig.send("GET", "/socket", &upgrade).await;
    let reply = http::Reply {
        body: reply.header("x-seen").into(),
        ..reply
    };
    assert_eq!(identity(&reply), ours);
    assert!(
        reply.body.contains(r#"["upgrade","websocket"]"#),
        "{reply:?}"
    );
    assert_eq!(rig.status("GET", "/socket", &upgrade[1..]).await, 401);
}

pub async fn rules_go_by_the_original_method_and_path(rig: Rig) {
    let (reader, admin) = (
        rig.bearer(&[], json!({})).await,
        rig.bearer(&["write"], json!({"role": "admin"})).await,
    );
    let (reader, admin) = (
        [("authorization", reader.as_str())],
        [("authorization", admin.as_str())],
    );
    for (method, path, expected) in [
        ("GET", "/public/a?b=/../admin", [200, 200, 200]),
        ("GET", "/publicity", [401, 200, 200]),
        ("GET", "/other?/public", [401, 200, 200]),
        ("GET", "/articles/1", [200, 200, 200]),
        ("DELETE", "/articles/1", [401, 403, 200]),
        ("GET", "/admin/users", [401, 403, 200]),
        ("GET", "/%61dmin", [401, 403, 200]),
        ("GET", "/ADMIN", [401, 403, 200]),
        ("OPTIONS", "/admin", [401, 403, 200]),
    ] {
        for (headers, status) in [&[][..], &reader, &admin].into_iter().zip(expected) {
            assert_eq!(
                rig.status(method, path, headers).await,
                status,
                "{method} {path}"
            );
        }
    }

    // Neither convention's headers are the client's to set.
    let (forwarded, original) = (
        ["x-forwarded-method", "x-forwarded-uri"],
        ["x-original-method", "x-original-uri"],
    );
    for [method, uri] in [forwarded, original] {
        let lie = [(method, "GET"), (uri, "/public")];
        assert_eq!(rig.status("GET", "/admin", &lie).await, 401, "{uri}");
        assert_eq!(
            rig.status("DELETE", "/articles/1", &[lie[0], lie[1], reader[0]])
                .await,
            403,
            "{method}"
        );
        assert_eq!(
            rig.status("GET", "/public", &[(method, "DELETE"), (uri, "/admin")])
                .await,
            200,
            "{uri}"
        );
    }
    assert_eq!(
        rig.status(
            "GET",
            "/articles/1",
            &[("x-http-method-override", "DELETE")]
        )
        .await,
        401
    );

    for path in [
        "/public/../admin",
        "/public/%2e%2e/admin",
        "/public/%252e%252e/admin",
        "/public%2f..%2fadmin",
        "/public/..%2fadmin",
        "/public/..;/admin",
        "/public/..%5cadmin",
        "/public//../admin",
        "//admin",
        "/admin;/public",
    ] {
        for headers in [&[][..], &reader] {
            let status = rig.status("GET", path, headers).await;
            assert!(matches!(status, 400 | 401 | 403), "{path}: {status}");
        }
    }
    // A gateway may tidy a path before it asks, if it then forwards the tidy one.
    for path in [
        "//public/a",
        "/admin/../public/a",
        "/public%2fa",
        "/public//a",
    ] {
        let reply = rig.send("GET", path, &[]).await;
        assert!(
            reply.status != 200 || reply.json()["uri"] == "/public/a",
            "{path}: {reply:?}"
        );
    }

    let preflight = [
        ("origin", "https://app.test"),
        ("access-control-request-method", "DELETE"),
    ];
    let reply = rig
        .send(
            "OPTIONS",
            "/admin",
            &[preflight[0], preflight[1], ("x-auth-subject", "forged")],
        )
        .await;
    assert_eq!(identity(&reply), [""; 0]);
    assert_eq!(rig.status("OPTIONS", "/admin", &preflight[..1]).await, 401);
    assert_eq!(rig.status("GET", "/admin", &preflight).await, 401);

    let cookie = admin[0].1.replace("Bearer ", "access_token=");
    for (origin, status) in [("http://localhost", 200), ("https://elsewhere.test", 403)] {
        let headers = [
            ("cookie", cookie.as_str()),
            ("origin", origin),
            ("x-forwarded-host", "elsewhere.test"),
        ];
        assert_eq!(
            rig.status("POST", "/articles", &headers).await,
            status,
            "{origin}"
        );
    }
}

pub async fn a_refusal_keeps_its_status_and_challenge(rig: Rig) {
    let bearer = rig.bearer(&[], json!({})).await;
    let token = ("authorization", bearer.as_str());
    let refused =
        async |method, path, headers: &[(&str, &str)], status, code: &str, challenge: &str| {
            let reply = rig.send(method, path, headers).await;
            assert!(
                reply.status == status && reply.header("www-authenticate").contains(challenge),
                "{reply:?}"
            );
            // nginx sends a page of its own.
            assert!(
                rig.kind == Nginx || reply.json()["error"]["code"] == code,
                "{reply:?}"
            );
        };
    refused("GET", "/", &[], 401, "UNAUTHORIZED", "Bearer realm=").await;
    refused(
        "GET",
        "/feed",
        &[("authorization", "Bearer junk")],
        401,
        "INVALID_TOKEN",
        "invalid_token",
    )
    .await;
    refused(
        "GET",
        "/",
        &[("authorization", &format!("{bearer} x"))],
        401,
        "INVALID_TOKEN",
        "invalid_token",
    )
    .await;
    refused(
        "POST",
        "/articles",
        &[token],
        403,
        "INSUFFICIENT_SCOPE",
        "insufficient_scope",
    )
    .await;
    refused(
        "GET",
        "/admin",
        &[token],
        403,
        "FORBIDDEN",
        "insufficient_scope",
    )
    .await;

    assert_eq!(
        rig.status("GET", "/", &[token, ("authorization", "Bearer other")])
            .await,
        400
    );
    assert_eq!(
        rig.status("GET", "/", &[("authorization", "Basic YTpi"), token])
            .await,
        400
    );
    assert_eq!(
        rig.status("GET", "/", &[("cookie", "access_token=a; access_token=b")])
            .await,
        400
    );
    assert_eq!(
        rig.status(
            "GET",
            "/",
            &[("authorization", &bearer.replace("Bearer", "bearer  "))]
        )
        .await,
        200
    );
    if rig.kind == Envoy {
        let call = rig
            .gateway
            .send(
                "POST",
                "/a.B/C",
                &[("content-type", "application/grpc")],
                "",
            )
            .await;
        assert_eq!(call.header("grpc-status"), "16");
    }

    rig.authority
        .admin()
        .revoke_confirmed(Target::Subject("ann".into()))
        .await;
    refused("GET", "/", &[token], 401, "TOKEN_REVOKED", "TOKEN_REVOKED").await;
}

pub async fn nothing_passes_a_sidecar_that_is_stale_or_gone(mut rig: Rig) {
    let bearer = rig.bearer(&[], json!({})).await;
    let token = [("authorization", bearer.as_str())];
    rig.sidecar.stop().await;
    let gone = match rig.kind {
        Envoy | Nginx => 503,
        Traefik => 500,
        Caddy => 502,
    };
    assert_eq!(
        [
            rig.status("GET", "/", &token).await,
            rig.status("GET", "/public", &[]).await
        ],
        [gone; 2]
    );

    let mut brief = Process::spawn(rig.sidecar.command().args(["--max-staleness", "1s"]));
    eventually("the gateway to find the new sidecar", async || {
        rig.status("GET", "/", &token).await == 200
    })
    .await;
    rig.authority.kill().await;
    eventually("the sidecar to go stale", async || {
        rig.status("GET", "/", &token).await == 503
    })
    .await;
    for path in ["/", "/public"] {
        let reply = rig.send("GET", path, &[]).await;
        assert_eq!(
            (reply.status, reply.header("retry-after")),
            (503, "1"),
            "{path}"
        );
    }
    assert!(!brief.has_exited());
}

pub async fn what_browsers_send_is_carried_or_refused_in_words(rig: Rig) {
    let bearer = rig.bearer(&[], json!({})).await;
    let (token, origin) = (
        ("authorization", bearer.as_str()),
        ("origin", "https://docs.test"),
    );
    for (headers, status) in [(&[origin][..], 401), (&[origin, token], 403)] {
        let reply = rig.send("GET", "/admin", headers).await;
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin")),
            (status, origin.1)
        );
        assert_says(
            reply.header("access-control-expose-headers"),
            "www-authenticate",
        );
    }
    assert!(
        !rig.send("GET", "/", &[origin, token])
            .await
            .headers
            .contains_key("access-control-allow-origin")
    );

    let upload = "x".repeat(5 << 20);
    let reply = rig.gateway.send("POST", "/", &[token], &upload).await;
    assert!(
        reply.status == 200 && reply.json()["body"] == upload,
        "{}",
        reply.status
    );

    let target = format!("/events?a=1&t={}", &bearer["Bearer ".len()..]);
    let reply = rig
        .send("GET", &target, &[("accept", "text/event-stream")])
        .await;
    match rig.kind {
        Envoy => assert_eq!(reply.json()["uri"], "/events?a=1"),
        Nginx => assert_eq!(reply.status, 401),
        Traefik | Caddy => assert_says(
            &reply.body,
            "would pass a token in the query on to the service",
        ),
    }
}
