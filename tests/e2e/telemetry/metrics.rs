use super::*;
use countersign_shared::listen::Address;
use envoy_types::pb::envoy::service::auth::v3::{
    CheckRequest, authorization_client::AuthorizationClient,
};

#[tokio::test]
async fn the_authority_counts_calls_refusals_events_and_store_operations() {
    let authority = Authority::builder()
        .config("profiles.default.refresh_grace = '0s'")
        .metered()
        .start()
        .await;
    let (api, before) = (authority.admin(), authority.scrape().await);
    assert_eq!(
        before.get("countersign_audit_events_total", &[("kind", "reuse")]),
        0.0
    );
    let pairs = api.sign_in_many(3).await;
    api.refresh(&pairs[0].refresh_token).await.unwrap();
    api.refresh(&pairs[0].refresh_token).await.unwrap_err();
    api.issue(login("")).await.unwrap_err();
    authority
        .api("csk_wrong")
        .issue(login("ann"))
        .await
        .unwrap_err();
    authority.get("/.well-known/jwks.json").await;
    crate::oauth::post(
        &authority,
        "/oauth/token",
        ("admin", "wrong"),
        "grant_type=client_credentials",
    )
    .await;

    let after = authority.scrape().await;
    for (operation, outcome, count) in [
        ("TokenService/Issue", "OK", 3.0),
        ("TokenService/Issue", "INVALID_ARGUMENT", 1.0),
        ("TokenService/Issue", "UNAUTHORIZED", 1.0),
        ("TokenService/Refresh", "OK", 1.0),
        ("TokenService/Refresh", "TOKEN_REUSED", 1.0),
        ("/.well-known/jwks.json", "OK", 1.0),
        ("/oauth/token", "UNAUTHORIZED", 1.0),
    ] {
        assert_eq!(
            after.get(
                "countersign_requests_total",
                &[("operation", operation), ("outcome", outcome)]
            ),
            count
        );
    }
    let issue = ("operation", "TokenService/Issue");
    assert_eq!(
        after.get(
            "countersign_request_duration_seconds_bucket",
            &[issue, ("le", "+Inf")]
        ),
        5.0
    );
    assert!(after.get("countersign_request_duration_seconds_sum", &[issue]) > 0.0);
    let rise = |metric, labels: &[_]| after.get(metric, labels) - before.get(metric, labels);
    for (kind, count) in [
        ("issue", 3.0),
        ("refresh", 1.0),
        ("reuse", 1.0),
        ("anomaly", 0.0),
    ] {
        assert_eq!(
            rise("countersign_audit_events_total", &[("kind", kind)]),
            count,
            "{kind}"
        );
    }
    let writes = [
        ("store", "SQLite"),
        ("operation", "write"),
        ("outcome", "OK"),
    ];
    assert!(rise("countersign_store_operations_total", &writes) >= 5.0);
    assert!(rise("countersign_key_age_seconds", &[("algorithm", "ES256")]) > 0.0);
    assert_eq!(
        after.get("countersign_key_rotation_interval_seconds", &[]),
        30.0 * 86_400.0
    );
    assert_eq!(
        after.get(
            "countersign_build_info",
            &[("version", env!("CARGO_PKG_VERSION"))]
        ),
        1.0
    );
}

#[tokio::test]
async fn the_sidecar_counts_each_fronts_decisions_the_cache_and_the_services_failures() {
    let (authority, mut fronted) = metered_pair().await;
    let (api, sidecar) = (authority.admin(), &fronted.sidecar);
    let (good, revoked) = (
        api.sign_in("bob").await.access_token,
        api.sign_in("eve").await.access_token,
    );
    let revision = api.revoke_confirmed(Target::Subject("eve".into())).await;
    for token in [&good, &good, &revoked, "junk"] {
        sidecar.auth(token).await;
    }
    sidecar.verify(&good, &["write"]).await.unwrap();
    AuthorizationClient::new(channel(&sidecar.url()))
        .check(CheckRequest::default())
        .await
        .unwrap();
    fronted.backend.stop().await;
    assert_eq!(fronted.get("/", &good).await.status, 502);

    let page = fronted.sidecar.scrape().await;
    let get = |name: &str, labels: &[_]| page.get(&format!("countersign_sidecar_{name}"), labels);
    for (front, outcome, count) in [
        ("auth", "OK", 2.0),
        ("auth", "TOKEN_REVOKED", 1.0),
        ("auth", "INVALID_TOKEN", 1.0),
        ("verify", "INSUFFICIENT_SCOPE", 1.0),
        ("ext_authz", "FORBIDDEN", 1.0),
        ("proxy", "OK", 2.0),
    ] {
        assert_eq!(
            get("decisions_total", &[("front", front), ("outcome", outcome)]),
            count,
            "{front} {outcome}"
        );
    }
    assert_eq!(
        get("decision_duration_seconds_count", &[("front", "auth")]),
        4.0
    );
    assert_eq!(
        ["hit", "miss"].map(|result| get("cache_lookups_total", &[("result", result)])),
        [3.0, 4.0]
    );
    assert_eq!(
        ["OK", "UNAVAILABLE"]
            .map(|outcome| get("upstream_requests_total", &[("outcome", outcome)])),
        [1.0; 2]
    );
    let gauges = ["cache_entries", "revocations", "revision", "ready"];
    assert_eq!(
        gauges.map(|name| get(name, &[])),
        [2.0, 1.0, revision as f64, 1.0]
    );
    assert!(get("cache_bytes", &[]) > good.len() as f64);
}

#[tokio::test]
async fn a_sidecar_that_is_cut_off_shows_as_lagging_and_then_as_stale() {
    let authority = Authority::builder().metered().start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let builder = Sidecar::builder(&authority).via([link.url()]);
    let mut frozen = Sidecar::builder(&authority)
        .flag("--name", "a \"b\"\\")
        .start()
        .await;
    let sidecar = builder
        .flag("--max-staleness", "1s")
        .metered()
        .start()
        .await;
    api.settle().await;
    let (name, page) = ([("verifier", "a \"b\"\\")], authority.scrape().await);
    assert_eq!(page.get("countersign_verifier_lag_revisions", &name), 0.0);
    assert!((200.0..310.0).contains(&page.get("countersign_verifier_lease_seconds", &name)));

    frozen.freeze();
    link.cut();
    for subject in ["ann", "bob"] {
        api.revoke(Target::Subject(subject.into())).await.unwrap();
    }
    let lag = async || {
        authority
            .scrape()
            .await
            .get("countersign_verifier_lag_revisions", &name)
    };
    eventually("the lag", async || lag().await == 2.0).await;
    let gauge = async |name: &str| {
        sidecar
            .scrape()
            .await
            .get(&format!("countersign_sidecar_{name}"), &[])
    };
    eventually("it to be stale", async || {
        gauge("staleness_seconds").await > 1.0
    })
    .await;
    assert_eq!(
        [gauge("ready").await, gauge("max_staleness_seconds").await],
        [0.0, 1.0]
    );

    frozen.thaw();
    link.heal();
    eventually("both to catch up", async || {
        lag().await == 0.0 && gauge("ready").await == 1.0
    })
    .await;
    eventually("both leases", async || {
        authority.scrape().await.get("countersign_verifiers", &[]) == 2.0
    })
    .await;
}

#[tokio::test]
async fn junk_paths_and_methods_add_no_series() {
    let authority = Authority::builder()
        .config("accounts.enabled = true")
        .metered()
        .start()
        .await;
    let fronted = Fronted::start(Sidecar::builder(&authority).metered(), "").await;
    let series_after_junk = async |n: usize| {
        let (method, junk) = (format!("JUNK{n}"), format!("junk{n}"));
        for address in [authority.http(), fronted.sidecar.http(), fronted.address()] {
            for path in [
                "/",
                "/auth/",
                "/api/auth/",
                "/api/auth/sessions/",
                "/oauth/token?",
                "/healthz?",
            ] {
                for method in ["GET", &method] {
                    let mut connection = http::Connection::open(&Address::Tcp(address)).await;
                    connection
                        .send(
                            method,
                            &format!("{path}{junk}"),
                            &[("authorization", &junk)],
                            "",
                        )
                        .await;
                }
            }
        }
        for service in [
            "countersign.v1.TokenService",
            "countersign.v1.AccountService",
            "grpc.health.v1.Health",
            &junk,
        ] {
            let request = ::http::Request::post(format!("{}/{service}/{junk}", authority.url()))
                .header("content-type", "application/grpc");
            let mut grpc = channel(&authority.url());
            std::future::poll_fn(|context| {
                tonic::client::GrpcService::poll_ready(&mut grpc, context)
            })
            .await
            .unwrap();
            let request = request.body(tonic::body::Body::empty()).unwrap();
            tonic::client::GrpcService::call(&mut grpc, request)
                .await
                .unwrap();
        }
        let pages = [authority.scrape().await, fronted.sidecar.scrape().await];
        assert!(
            pages
                .iter()
                .all(|page| !page.text.to_lowercase().contains("junk"))
        );
        let series = pages
            .iter()
            .flat_map(Scrape::samples)
            .map(|(series, _)| series.to_owned());
        // The store's series come with background work.
        series
            .filter(|series| !series.starts_with("countersign_store_"))
            .collect::<Vec<_>>()
    };
    let first = series_after_junk(1).await;
    assert!(
        first
            .iter()
            .any(|series| series.contains(r#"operation="other",outcome="UNIMPLEMENTED""#)),
        "{first:#?}"
    );
    assert_eq!(series_after_junk(2).await, first);
}

#[tokio::test]
async fn the_pages_pass_promtool_and_are_served_on_their_own_port_alone() {
    let (authority, fronted) = metered_pair().await;
    for server in [&*authority, &*fronted.sidecar] {
        assert_eq!(server.get("/metrics").await.status, 404);
        assert_eq!(
            server.metrics_port().await.get("/readyz", &[]).await.status,
            404
        );
        let Some(mut promtool) = tools::find("promtool") else {
            return;
        };
        let page = std::fs::File::open(server.write("page", server.scrape().await.text)).unwrap();
        Process::spawn_with_input(promtool.args(["check", "metrics"]), page)
            .finish()
            .await
            .success();
    }
}
