//! Bad input, and input at the stated limits.

use crate::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

fn names(count: usize, length: usize) -> Vec<String> {
    (0..count).map(|n| format!("{n:x>length$}")).collect()
}

/// Claims that nest this many levels, counting their own object.
fn nested(levels: usize) -> Option<prost_types::Struct> {
    claims((0..levels).fold(json!(1), |inner, _| json!({"a": inner})))
}

/// Claims that take this many bytes as JSON.
fn sized(bytes: usize) -> Option<prost_types::Struct> {
    claims(json!({"a": "x".repeat(bytes - r#"{"a":""}"#.len())}))
}

#[tokio::test]
async fn issue_refuses_a_bad_field_by_name_and_starts_no_session() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let (ann, too_long) = (|| login("ann"), || "x".repeat(257));
    let not_a_number = prost_types::Struct {
        fields: [("n".into(), f64::NAN.into())].into(),
    };

    for (request, field) in [
        (login(""), "subject"),
        (login(&too_long()), "subject"),
        (login("a\0b"), "subject"),
        (
            pb::IssueRequest {
                device_id: too_long(),
                ..ann()
            },
            "device_id",
        ),
        (
            pb::IssueRequest {
                client_id: too_long(),
                ..ann()
            },
            "client_id",
        ),
        (
            pb::IssueRequest {
                audience: vec![too_long()],
                ..ann()
            },
            "audience",
        ),
        (
            pb::IssueRequest {
                audience: vec![String::new()],
                ..ann()
            },
            "audience",
        ),
        (
            pb::IssueRequest {
                audience: names(33, 2),
                ..ann()
            },
            "audience",
        ),
        (
            pb::IssueRequest {
                scopes: vec!["read write".into()],
                ..ann()
            },
            "scope",
        ),
        (
            pb::IssueRequest {
                scopes: names(129, 3),
                ..ann()
            },
            "scope",
        ),
        (
            pb::IssueRequest {
                claims: sized(4097),
                ..ann()
            },
            "claims",
        ),
        (
            pb::IssueRequest {
                claims: nested(9),
                ..ann()
            },
            "claims",
        ),
        (
            pb::IssueRequest {
                claims: claims(json!({"sub": "root"})),
                ..ann()
            },
            "`sub`",
        ),
        (
            pb::IssueRequest {
                claims: claims(json!({"rev": 1_000_000})),
                ..ann()
            },
            "`rev`",
        ),
        (
            pb::IssueRequest {
                claims: claims(json!({"id": u64::MAX})),
                ..ann()
            },
            "as a string",
        ),
        (
            pb::IssueRequest {
                claims: Some(not_a_number),
                ..ann()
            },
            "claims",
        ),
        (
            pb::IssueRequest {
                ip: "192.0.2.1:443".into(),
                ..ann()
            },
            "ip",
        ),
        (
            pb::IssueRequest {
                access_ttl: seconds(-1),
                ..ann()
            },
            "access_ttl",
        ),
        (
            pb::IssueRequest {
                refresh_ttl: seconds(0),
                ..ann()
            },
            "refresh_ttl",
        ),
        (
            pb::IssueRequest {
                realm: "a b".into(),
                ..ann()
            },
            "realm",
        ),
        (
            pb::IssueRequest {
                profile: "missing".into(),
                ..ann()
            },
            "profile",
        ),
    ] {
        let result = api.issue(request).await;
        assert!(
            result
                .as_ref()
                .is_err_and(|status| status.message().contains(field)),
            "{field}: {result:?}"
        );
        assert_eq!(refusal(result), Reason::InvalidArgument, "{field}");
    }
    assert_eq!(authority.rows("sessions").await, 0);
}

#[tokio::test]
async fn what_is_at_the_limits_is_issued_and_verifies() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let longest = || "č".repeat(128);
    for request in [
        pb::IssueRequest {
            claims: sized(4096),
            device_id: longest(),
            client_id: longest(),
            ..login(&longest())
        },
        pb::IssueRequest {
            claims: nested(8),
            scopes: names(128, 3),
            ..login("ann")
        },
        pb::IssueRequest {
            audience: [names(31, 256), vec![AUDIENCE.into()]].concat(),
            ..login("ann")
        },
    ] {
        let token = authority.admin().issue(request).await.unwrap().access_token;
        assert_eq!(sidecar.verdict(&token).await, Ok(()));
    }
}

#[tokio::test]
async fn issue_never_mints_a_token_too_long_for_a_sidecar() {
    let authority = Authority::start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    // Each field is within its own limit; together they cross 16 KiB.
    let (mut issued, mut refused) = (0, 0);
    for count in 40..52 {
        match api
            .issue(pb::IssueRequest {
                scopes: names(count, 256),
                ..login("ann")
            })
            .await
        {
            Ok(pair) => {
                assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
                issued += 1;
            }
            failed => {
                assert_eq!(refusal(failed), Reason::InvalidArgument);
                refused += 1;
            }
        }
    }
    assert!(
        issued > 0 && refused > 0,
        "{issued} issued, {refused} refused"
    );
    assert_eq!(api.sessions_of("ann").await.unwrap().len(), issued);
}

#[tokio::test]
async fn oversized_tokens_and_requests_are_refused_with_a_reason() {
    let authority = Authority::start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);

    let token = "x".repeat(16 * 1024 + 1);
    assert!(sidecar.auth(&token).await.body.contains("16 KiB"));
    assert_eq!(api.verdict(&token).await, Err(Reason::InvalidToken));
    assert_eq!(refusal(api.refresh(&token).await), Reason::InvalidToken);

    let request = "x".repeat(256 * 1024);
    assert_eq!(
        refusal(api.introspect(&request).await),
        Reason::InvalidArgument
    );
    assert_eq!(
        refusal(sidecar.verify(&request, &[]).await),
        Reason::InvalidArgument
    );
    // Beyond what the protobuf decoder will follow.
    let deep = pb::IssueRequest {
        claims: nested(60),
        ..login("ann")
    };
    assert_eq!(refusal(api.issue(deep).await), Reason::InvalidArgument);
}

#[tokio::test]
async fn revoke_and_list_sessions_refuse_bad_fields() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let revoke = |target| pb::RevokeRequest {
        target: Some(target),
        ..Default::default()
    };
    let ann = || revoke(Target::Subject("ann".into()));
    for request in [
        pb::RevokeRequest::default(),
        revoke(Target::Subject(String::new())),
        revoke(Target::Subject("x".repeat(257))),
        revoke(Target::SessionId("not an id".into())),
        revoke(Target::TokenId(String::new())),
        pb::RevokeRequest {
            reason: "x".repeat(1025),
            ..ann()
        },
        pb::RevokeRequest {
            wait: seconds(-1),
            ..ann()
        },
        pb::RevokeRequest {
            wait: seconds(3601),
            ..ann()
        },
    ] {
        assert_eq!(
            refusal(api.tokens().revoke(request.clone()).await),
            Reason::InvalidArgument,
            "{request:?}"
        );
    }
    for request in [
        pb::ListSessionsRequest::default(),
        pb::ListSessionsRequest {
            subject: "ann".into(),
            page_size: -1,
            ..Default::default()
        },
        pb::ListSessionsRequest {
            subject: "ann".into(),
            page_token: "junk".into(),
            ..Default::default()
        },
    ] {
        let result = api.sessions().list_sessions(request.clone()).await;
        assert_eq!(refusal(result), Reason::InvalidArgument, "{request:?}");
    }
}

#[tokio::test]
async fn peers_that_never_finish_their_headers_or_say_hello_are_dropped() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let (http, grpc) = ("GET /healthz HTTP/1.1\r\nhost: loc", "PRI * HTTP/2.0\r\n");
    let listeners = [
        (authority.http(), http),
        (sidecar.http(), http),
        (authority.grpc(), grpc),
        (sidecar.grpc(), grpc),
    ];
    let stalled = join_all(listeners.map(async |(address, start)| {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(start.as_bytes()).await.unwrap();
        let _closed_or_reset =
            in_time("the server to hang up", stream.read_to_end(&mut Vec::new())).await;
    }));
    let mute_watcher = async {
        authority
            .admin()
            .watch()
            .watch(tokio_stream::pending())
            .await?
            .get_mut()
            .message()
            .await
    };

    let (_, watched) = tokio::join!(stalled, in_time("the Watch stream to end", mute_watcher));
    assert_eq!(refusal(watched), Reason::InvalidArgument);
    assert_eq!(
        sidecar
            .verdict(&authority.admin().sign_in("ann").await.access_token)
            .await,
        Ok(())
    );
}

#[tokio::test]
async fn grpc_listeners_announce_a_limit_on_streams() {
    const MAX_CONCURRENT_STREAMS_1024: [u8; 6] = [0, 3, 0, 0, 4, 0];
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    for address in [authority.grpc(), sidecar.grpc()] {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream
            .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            .await
            .unwrap();
        let mut head = [0; 9];
        stream.read_exact(&mut head).await.unwrap();
        let mut settings = vec![0; head[2].into()];
        stream.read_exact(&mut settings).await.unwrap();
        assert!(
            settings
                .chunks(6)
                .any(|setting| setting == MAX_CONCURRENT_STREAMS_1024),
            "{settings:?}"
        );
    }
}

#[tokio::test]
async fn a_burst_of_cancelled_calls_leaves_a_connection_open() {
    const HEADERS: u8 = 1;
    const RESET: u8 = 3;
    const SETTINGS: u8 = 4;
    const PING: u8 = 6;
    const GO_AWAY: u8 = 7;
    const POST_TO_ROOT: [u8; 3] = [0x83, 0x86, 0x84];
    const CANCEL: [u8; 4] = [0, 0, 0, 8];
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        let head = [0, 0, payload.len() as u8, kind, flags];
        [&head[..], &stream.to_be_bytes(), payload].concat()
    };
    let mut burst = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
    burst.extend(frame(SETTINGS, 0, 0, &[]));
    for call in (1..200).step_by(2) {
        burst.extend(frame(HEADERS, 4, call, &POST_TO_ROOT));
        burst.extend(frame(RESET, 0, call, &CANCEL));
    }
    burst.extend(frame(PING, 0, 0, &[0; 8]));

    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let mut stream = TcpStream::connect(sidecar.grpc()).await.unwrap();
    stream.write_all(&burst).await.unwrap();
    let mut head = [0; 9];
    while head[3] != PING {
        stream.read_exact(&mut head).await.unwrap();
        assert_ne!(head[3], GO_AWAY);
        let mut payload = vec![0; head[2].into()];
        stream.read_exact(&mut payload).await.unwrap();
    }
}
