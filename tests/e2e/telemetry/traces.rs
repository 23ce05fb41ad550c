use super::*;
use ::http::Version;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PARENT: &str = "00f067aa0ba902b7";

fn traceparent(flags: &str) -> String {
    format!("00-{TRACE}-{PARENT}-{flags}")
}

async fn sign_in_under(authority: &Authority, traceparent: &str) -> pb::TokenPair {
    let mut request = tonic::Request::new(login("ann"));
    request
        .metadata_mut()
        .insert("traceparent", traceparent.parse().unwrap());
    authority
        .admin()
        .tokens()
        .issue(request)
        .await
        .unwrap()
        .into_inner()
        .tokens
        .unwrap()
}

/// The headers that the service got for a request with this `traceparent`.
async fn passed_on(fronted: &Fronted, token: &str, traceparent: &str) -> Value {
    let request =
        Fronted::request(Version::HTTP_11, "GET", "/", token).header("traceparent", traceparent);
    fronted.fetch(request, backend::full("")).await.json()["headers"].take()
}

#[tokio::test]
async fn both_programs_join_the_callers_trace_over_each_protocol() {
    for (protocol, content_type) in [
        ("grpc", "application/grpc"),
        ("http/protobuf", "application/x-protobuf"),
    ] {
        let collector = Collector::start().await;
        let url = collector.url(protocol);
        let named = [
            ("OTEL_SERVICE_NAME", "tokens"),
            (
                "OTEL_RESOURCE_ATTRIBUTES",
                "deployment.environment.name=test",
            ),
            (
                "OTEL_EXPORTER_OTLP_HEADERS",
                "x-team=identity,authorization=Basic%20YTpi",
            ),
        ];
        let authority = Authority::builder()
            .env(&exporting(&url, protocol))
            .env(&named)
            .start()
            .await;
        let fronted = Fronted::start(
            Sidecar::builder(&authority).env(&exporting(&url, protocol)),
            "",
        )
        .await;

        let token = sign_in_under(&authority, &traceparent("01"))
            .await
            .access_token;
        let issue = collector.span("TokenService/Issue", "OK").await;
        assert_eq!([&issue.trace, &issue.parent], [TRACE, PARENT]);
        let resource = [
            "service.name",
            "service.version",
            "deployment.environment.name",
        ];
        assert_eq!(
            resource.map(|name| &issue.attributes[name]),
            ["tokens", env!("CARGO_PKG_VERSION"), "test"]
        );
        let headers = ["x-team", "authorization", "content-type"].map(|name| &issue.headers[name]);
        assert_eq!(headers, ["identity", "Basic YTpi", content_type]);
        assert!(
            collector
                .spans()
                .iter()
                .any(|span| span.name == "SQLite write" && span.parent == issue.id)
        );

        let seen = passed_on(&fronted, &token, &traceparent("01")).await;
        let proxy = collector.span("proxy", "OK").await;
        assert_eq!(
            [
                &proxy.trace,
                &proxy.parent,
                &proxy.attributes["service.name"]
            ],
            [TRACE, PARENT, "countersign-sidecar"]
        );
        assert_eq!(seen["traceparent"], format!("00-{TRACE}-{}-01", proxy.id));
        assert_eq!(seen["tracestate"], Value::Null);

        let headers = [
            ("traceparent", &*traceparent("01")),
            ("authorization", "Bearer junk"),
        ];
        fronted.sidecar.connect().await.get("/auth", &headers).await;
        let refused = collector.span("auth", "INVALID_TOKEN").await;
        assert!(refused.parent == PARENT && !refused.is_error, "{refused:?}");
    }
}

#[tokio::test]
async fn the_sampler_decides_and_a_stop_sends_what_is_left() {
    let (sampled, unsampled) = (traceparent("01"), traceparent("00"));
    for (sampler, parents) in [
        (&[][..], &[PARENT, ""][..]),
        (
            &[
                ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
                ("OTEL_TRACES_SAMPLER_ARG", "0"),
            ],
            &[PARENT],
        ),
        (
            &[("OTEL_TRACES_SAMPLER", "always_on")],
            &[PARENT, PARENT, ""],
        ),
        (&[("OTEL_TRACES_SAMPLER", "always_off")], &[]),
        (&[("OTEL_SDK_DISABLED", "true")], &[]),
        (&[("OTEL_TRACES_EXPORTER", "none")], &[]),
    ] {
        let collector = Collector::start().await;
        let url = collector.url("http/protobuf") + "/v1/traces";
        let slowly = [
            ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &*url),
            ("OTEL_BSP_SCHEDULE_DELAY", "3600000"),
        ];
        let mut authority = Authority::builder().env(&slowly).env(sampler).start().await;
        for traceparent in [&sampled, &unsampled, "junk"] {
            sign_in_under(&authority, traceparent).await;
        }
        authority.stop().await;
        // The harness's calls of /readyz have no span, nor has background work.
        let calls: Vec<_> = collector
            .spans()
            .into_iter()
            .filter(|span| !span.name.starts_with("SQLite") || span.parent.is_empty())
            .collect();
        assert_eq!(
            Vec::from_iter(calls.iter().map(|span| &span.parent)),
            parents,
            "{sampler:?}"
        );
        assert!(
            calls
                .iter()
                .all(|span| span.attributes["service.name"] == "countersign"),
            "{calls:?}"
        );
    }
}

#[tokio::test]
async fn a_proxy_that_exports_nothing_passes_the_callers_trace_on_unchanged() {
    let authority = Authority::start().await;
    let (fronted, pair) = (
        Fronted::start(Sidecar::builder(&authority), "").await,
        authority.admin().sign_in("ann").await,
    );
    assert_eq!(
        passed_on(&fronted, &pair.access_token, &traceparent("01")).await["traceparent"],
        traceparent("01")
    );
}

#[tokio::test]
async fn a_collector_that_is_dead_or_silent_holds_up_no_call_and_no_stop() {
    let (closed, silent) = (Port::claim(), Mock::start(|_, _| None).await);
    let cases = [
        (closed.address(), "grpc"),
        (closed.address(), "http/protobuf"),
        (silent.address(), "http/protobuf"),
    ];
    join_all(cases.map(async |(address, protocol)| {
        let url = format!("http://{address}");
        let cramped = [
            ("OTEL_BSP_MAX_QUEUE_SIZE", "8"),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000"),
        ];
        let mut authority = Authority::builder()
            .env(&exporting(&url, protocol))
            .env(&cramped)
            .start()
            .await;
        let sidecar = Sidecar::builder(&authority)
            .env(&exporting(&url, protocol))
            .env(&cramped)
            .start()
            .await;
        for pair in authority.admin().sign_in_many(30).await {
            assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
        }
        if address == closed.address() {
            eventually("a warning", async || {
                authority.log().contains("spans were not exported")
            })
            .await;
        } else {
            eventually("an export", async || silent.requests() > 0).await;
        }
        authority.stop().await;
    }))
    .await;
}

#[tokio::test]
async fn a_setting_that_cannot_be_honoured_stops_the_start_and_no_password_is_quoted() {
    let closed = Port::claim();
    let (url, with_password) = (
        format!("http://{}", closed.address()),
        format!("http://me:hunter2@{}", closed.address()),
    );
    for (name, value, words) in [
        ("OTEL_TRACES_EXPORTER", "zipkin", "otlp or none"),
        (
            "OTEL_EXPORTER_OTLP_PROTOCOL",
            "http/json",
            "http/protobuf or grpc",
        ),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &with_password, "no password"),
        (
            "OTEL_EXPORTER_OTLP_CLIENT_KEY",
            "client.key",
            "not supported",
        ),
        (
            "OTEL_EXPORTER_OTLP_CERTIFICATE",
            "missing.pem",
            "missing.pem",
        ),
    ] {
        let builder =
            Authority::builder().env(&[("OTEL_EXPORTER_OTLP_ENDPOINT", &url), (name, value)]);
        let complaint = builder.build().refusal_to_start().await;
        assert!(
            complaint.contains(words) && !complaint.contains("hunter2"),
            "{complaint}"
        );
    }
}
