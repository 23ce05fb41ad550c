//! The sidecar's front ends, and how it finds its authority.

use crate::prelude::*;
use countersign_shared::{listen::Address, wire};
use pb::verifier_service_client::VerifierServiceClient;

fn scoped_login() -> pb::IssueRequest {
    pb::IssueRequest {
        scopes: vec!["read".into(), "write".into()],
        client_id: "web".into(),
        ..login("ann")
    }
}

#[tokio::test]
async fn auth_answers_any_method_at_any_path_below_it_with_the_identity() {
    let authority = Authority::start().await;
    let key = authority.admin().key_for("edge", Role::Verifier).await;
    let sidecar = Sidecar::builder(&authority)
        .key(&key)
        .flag("--workers", "1")
        .start()
        .await;
    let pair = authority.admin().issue(scoped_login()).await.unwrap();
    let bearer = format!("Bearer {}", pair.access_token);
    let headers = [
        ("authorization", bearer.as_str()),
        ("x-auth-subject", "root"),
        ("cookie", "private"),
    ];

    for (method, path, body) in [
        ("GET", "/auth", ""),
        ("POST", "/auth/orders?page=2", "{}"),
        ("PURGE", "/auth/", ""),
    ] {
        let reply = sidecar
            .connect()
            .await
            .send(method, path, &headers, body)
            .await;
        let identity =
            ["subject", "realm", "session", "scope", "client"].map(|name| format!("x-auth-{name}"));
        assert_eq!(
            identity.map(|name| reply.header(&name)),
            ["ann", "default", &pair.session_id, "read write", "web"]
        );
        assert!(
            reply.status == 200 && !reply.headers.contains_key("cookie"),
            "{reply:?}"
        );
    }
    assert_eq!(
        sidecar
            .connect()
            .await
            .get("/authority", &headers)
            .await
            .status,
        404
    );
}

#[tokio::test]
async fn a_refusal_carries_an_rfc_6750_challenge() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;

    let anonymous = sidecar.get("/auth").await;
    assert_eq!(
        (anonymous.status, anonymous.header("www-authenticate")),
        (401, r#"Bearer realm="countersign""#)
    );
    let invalid = sidecar.auth("junk").await;
    assert_eq!(invalid.status, 401);
    assert!(
        invalid
            .header("www-authenticate")
            .contains(r#"error="invalid_token", error_description="INVALID_TOKEN"#)
    );
}

#[tokio::test]
async fn verify_returns_the_claims_and_checks_scopes_even_on_a_cache_hit() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let token = authority
        .admin()
        .issue(scoped_login())
        .await
        .unwrap()
        .access_token;

    let answer = sidecar.verify(&token, &["write", "read"]).await.unwrap();
    assert!(answer.valid);
    assert_eq!(
        Value::from(wire::to_object(answer.claims.unwrap()).unwrap()),
        jwt::payload(&token)
    );
    for scopes in [&["read", "delete"] as &[_], &["rea"], &["read write"]] {
        let answer = sidecar.verify(&token, scopes).await.unwrap();
        assert_eq!(
            (answer.valid, answer.reason.as_str(), answer.claims),
            (false, "INSUFFICIENT_SCOPE", None)
        );
    }
}

#[tokio::test]
async fn a_sidecar_accepts_any_of_its_audiences_and_no_other() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::builder(&authority)
        .audience("api,billing")
        .start()
        .await;
    for (audience, verdict) in [
        ("api", Ok(())),
        ("billing", Ok(())),
        ("mail", Err(Reason::InvalidToken)),
    ] {
        let pair = authority
            .admin()
            .issue(pb::IssueRequest {
                audience: vec![audience.into()],
                ..login("ann")
            })
            .await;
        assert_eq!(sidecar.verdict(&pair.unwrap().access_token).await, verdict);
    }
}

#[tokio::test]
async fn both_front_ends_serve_on_unix_sockets_even_those_left_by_kill_9() {
    let authority = Authority::start().await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let [grpc, http] = ["grpc.sock", "http.sock"].map(|name| authority.dir().join(name));
    let [grpc_url, http_url] = [&grpc, &http].map(|path| format!("unix:{}", path.display()));
    let mut command = sidecar_command();
    command.args([
        "--authority",
        &authority.url(),
        "--audience",
        AUDIENCE,
        "--api-key-file",
    ]);
    command.arg(authority.admin_key_file()).args([
        "--grpc-listen",
        &grpc_url,
        "--http-listen",
        &http_url,
    ]);

    for signal in [Signal::KILL, Signal::TERM] {
        let mut sidecar = Process::spawn(&mut command);
        eventually("the sidecar to listen", async || {
            sidecar.stderr().contains("listening")
        })
        .await;
        let mut connection = http::Connection::open(&Address::Unix(http.clone())).await;
        eventually("/auth to accept", async || {
            connection.auth(&token).await.status == 200
        })
        .await;
        let request = pb::VerifyRequest {
            token: token.clone(),
            required_scopes: vec![],
            ..Default::default()
        };
        assert!(
            VerifierServiceClient::new(channel(&grpc_url))
                .verify(request)
                .await
                .unwrap()
                .get_ref()
                .valid
        );

        sidecar.signal(signal);
        sidecar.finish().await;
        assert_eq!([grpc.exists(), http.exists()], [signal == Signal::KILL; 2]);
    }
}

#[tokio::test]
async fn a_sidecar_fails_over_between_addresses_and_keeps_its_one_lease() {
    let authority = Authority::start().await;
    let (api, dead) = (authority.admin(), Port::claim());
    let links = [
        Proxy::to(authority.grpc()).await,
        Proxy::to(authority.grpc()).await,
    ];
    let urls = [
        links[0].url(),
        format!("http://{}", dead.address()),
        links[1].url(),
    ];
    let sidecar = Sidecar::builder(&authority).via(urls).start().await;

    for (down, up) in [(0, 1), (1, 0)] {
        links[down].cut();
        links[up].heal();
        let token = api.sign_in("ann").await.access_token;
        api.revoke_confirmed(Target::Token(token.clone())).await;
        assert_eq!(sidecar.verdict(&token).await, Err(Reason::TokenRevoked));
    }
    assert_eq!(api.verifiers().await.unwrap().verifiers.len(), 1);
}

#[tokio::test]
async fn readyz_says_when_the_key_may_not_watch() {
    let authority = Authority::start().await;
    let key = authority.admin().key_for("web", Role::Issuer).await;
    let sidecar = Sidecar::builder(&authority).key(&key).spawn().await;
    let explained = async || {
        Some(sidecar.get("/readyz").await).filter(|reply| reply.body.contains("FORBIDDEN"))
    };
    let reply = until("/readyz to explain", explained).await;
    assert!(
        reply.status == 503 && reply.body.contains("verifier"),
        "{reply:?}"
    );
}

#[tokio::test]
async fn a_full_cache_keeps_the_token_in_use_and_counts_the_replies_that_it_holds() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::builder(&authority).flag("--cache-size", "16KiB");
    let sidecar = sidecar.metered().start().await;
    let bytes = async || {
        let page = sidecar.scrape().await;
        page.get("countersign_sidecar_cache_bytes", &[])
    };
    let busy = authority.admin().sign_in("ann").await.access_token;
    sidecar.auth(&busy).await;
    let before = bytes().await;
    assert!(sidecar.verify(&busy, &[]).await.unwrap().valid);
    assert!(bytes().await > before);

    for _ in 0..20 {
        let other = authority.admin().sign_in("bob").await.access_token;
        assert!(sidecar.verify(&other, &[]).await.unwrap().valid);
        sidecar.auth(&busy).await;
        assert!(bytes().await <= 16_384.0);
    }
    let lookups = "countersign_sidecar_cache_lookups_total";
    let misses = sidecar.scrape().await.get(lookups, &[("result", "miss")]);
    assert_eq!(misses, 21.0);
}
