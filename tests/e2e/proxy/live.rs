//! Live connections end with their tokens.

use super::streams::{Live, next_message};
use super::{H1, H2, start};
use crate::prelude::*;
use countersign_shared::clock::Clock;
use countersign_tests::backend::{Piece, full, next_piece, pipe};
use futures_util::SinkExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::tungstenite::Message;

const ROUTES: &str = "routes = [
    { path = '/public', access = 'public' },
    { path = '/past-expiry', close_at_expiry = false },
]";

/// Its token is good for 60 s and the 30 s of leeway, well within the 5 minutes of staleness.
async fn on_a_clock() -> (Clock, Authority, Proxy, Fronted, String) {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let link = Proxy::to(authority.grpc()).await;
    let proxy = Fronted::start(
        Sidecar::builder(&authority).via([link.url()]).clock(&clock),
        ROUTES,
    )
    .await;
    let tokens = authority
        .admin()
        .issue(pb::IssueRequest {
            access_ttl: seconds(60),
            ..login("ann")
        })
        .await
        .unwrap();
    (clock, authority, link, proxy, tokens.access_token)
}

async fn assert_all_closed(streams: Vec<Live>, reason: Reason) {
    join_all(
        streams
            .into_iter()
            .map(|stream| stream.assert_closed(reason)),
    )
    .await;
}

async fn assert_all_carry(streams: &mut [Live]) {
    join_all(streams.iter_mut().map(Live::assert_carries)).await;
}

#[tokio::test]
async fn a_stream_that_outlives_its_token_is_closed_at_expiry() {
    let (clock, _authority, _link, proxy, token) = on_a_clock().await;
    let mut streams = Live::open_each(&proxy, "/held", &token).await;
    clock.advance(89 * SECOND);
    assert_all_carry(&mut streams).await;
    clock.advance(2 * SECOND);
    assert_all_closed(streams, Reason::TokenExpired).await;
}

#[tokio::test]
async fn a_stream_that_outlives_sign_out_is_closed_and_no_other() {
    let (authority, proxy, token) = start(ROUTES).await;
    let streams = Live::open_each(&proxy, "/held", &token).await;
    let mut others = Live::open_each(
        &proxy,
        "/held",
        &authority.admin().sign_in("bob").await.access_token,
    )
    .await;
    others.extend(Live::open_each(&proxy, "/public/held", &token).await);
    authority
        .admin()
        .revoke_confirmed(Target::Subject("ann".into()))
        .await;
    assert_all_closed(streams, Reason::TokenRevoked).await;
    assert_all_carry(&mut others).await;
}

#[tokio::test]
async fn confirmed_nothing_sent_after_it_is_forwarded_in_either_direction() {
    let (authority, proxy, _) = start("").await;
    // One direction at a time, since whichever is first ends the stream for the other.
    for is_up in [true, false].repeat(3) {
        let tokens = authority.admin().sign_in("ann").await;
        let mut streams = Live::open_each(&proxy, "/held", &tokens.access_token).await;
        authority
            .admin()
            .revoke_confirmed(Target::SessionId(tokens.session_id))
            .await;
        for stream in &mut streams {
            if is_up {
                stream.send_up().await
            } else {
                stream.send_down().await
            }
        }
        assert_all_closed(streams, Reason::TokenRevoked).await;
    }
}

#[tokio::test]
async fn bounded_a_stale_sidecar_closes_every_stream_that_has_a_token() {
    let (clock, authority, link, proxy, _) = on_a_clock().await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let mut streams = Live::open_each(&proxy, "/held", &token).await;
    streams.extend(Live::open_each(&proxy, "/past-revocation/held", &token).await);
    let mut public = Live::open_each(&proxy, "/public/held", "").await;
    link.cut();
    eventually("the sidecar to notice", async || link.connections() > 1).await;
    assert_all_carry(&mut streams).await;

    clock.advance(5 * MINUTE);
    assert_all_closed(streams, Reason::Unavailable).await;
    assert_all_carry(&mut public).await;
    assert_eq!(
        [
            proxy.get("/", &token).await.status,
            proxy.get("/public", "").await.status
        ],
        [503, 503]
    );
}

#[tokio::test]
async fn a_route_may_keep_streams_past_expiry_and_still_close_them_at_revocation() {
    let (clock, authority, _link, proxy, token) = on_a_clock().await;
    let mut streams = Live::open_each(&proxy, "/past-expiry/held", &token).await;
    clock.advance(2 * MINUTE);
    assert_eq!(
        proxy.get("/past-expiry", &token).await.verdict(),
        Err(Reason::TokenExpired)
    );
    assert_all_carry(&mut streams).await;
    authority
        .admin()
        .revoke_confirmed(Target::Subject("ann".into()))
        .await;
    assert_all_closed(streams, Reason::TokenRevoked).await;
}

#[tokio::test]
async fn a_stream_kept_long_past_expiry_is_closed_with_its_session() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config("max_verifier_staleness = '1d'")
        .clock(&clock)
        .start()
        .await;
    let proxy = Fronted::start(
        Sidecar::builder(&authority)
            .flag("--max-staleness", "1d")
            .clock(&clock),
        ROUTES,
    )
    .await;
    let tokens = authority.admin().sign_in("ann").await;
    let mut streams = Live::open_each(&proxy, "/past-expiry/held", &tokens.access_token).await;
    clock.advance(180 * MINUTE);
    assert_all_carry(&mut streams).await;
    authority
        .admin()
        .revoke_confirmed(Target::SessionId(tokens.session_id))
        .await;
    assert_all_closed(streams, Reason::TokenRevoked).await;
}

#[tokio::test]
async fn a_grpc_stream_whose_client_did_not_call_it_one_still_ends_with_its_token() {
    let (authority, proxy, token) = start("").await;
    let (_feed, body) = pipe();
    let answer = async {
        proxy
            .backend
            .next_call()
            .await
            .answer(200, &[("content-type", "application/grpc")], body)
    };
    let (response, _) = tokio::join!(
        proxy.send(Fronted::request(H2, "POST", "/held", &token), full("")),
        answer
    );
    authority
        .admin()
        .revoke_confirmed(Target::Token(token))
        .await;
    let ended = in_time(
        "the stream to end",
        http_body_util::BodyExt::collect(response.into_body()),
    )
    .await
    .unwrap();
    assert_eq!(ended.trailers().unwrap()["grpc-status"], "16");
}

#[tokio::test]
async fn what_is_revoked_before_the_service_answers_gets_no_stream() {
    let (authority, proxy, token) = start("").await;
    let grpc =
        Fronted::request(H2, "POST", "/held", &token).header("content-type", "application/grpc");
    let service = async {
        let mut calls = [
            proxy.backend.next_call().await,
            proxy.backend.next_call().await,
        ];
        calls.sort_by_key(|call| call.request.version());
        let [websocket, grpc] = calls;
        authority
            .admin()
            .revoke_confirmed(Target::Token(token.clone()))
            .await;
        grpc.abandoned().await;
        websocket.accept_websocket().await
    };
    let (grpc, websocket, _) = tokio::join!(
        proxy.fetch(grpc, full("")),
        proxy.fetch(Fronted::handshake("/held", &token), full("")),
        service
    );
    assert_eq!(
        refusal::<()>(Err(tonic::Status::from_header_map(&grpc.headers).unwrap())),
        Reason::TokenRevoked
    );
    assert_eq!(websocket.verdict(), Err(Reason::TokenRevoked));
}

#[tokio::test]
async fn an_ordinary_download_is_not_cut() {
    let (authority, proxy, token) = start("").await;
    let (down, body) = pipe();
    let service = async { proxy.backend.next_call().await.answer(200, &[], body) };
    let (response, _) = tokio::join!(
        proxy.send(Fronted::request(H1, "GET", "/held", &token), full("")),
        service
    );
    authority
        .admin()
        .revoke_confirmed(Target::Token(token))
        .await;
    down.send("the rest").await;
    assert_eq!(
        next_piece(&mut response.into_body()).await,
        Piece::Data("the rest".into())
    );
}

#[tokio::test]
async fn json_lines_are_cut_at_revocation_and_so_is_any_response_of_a_route_that_asks() {
    let (authority, proxy, token) =
        start("routes = [{ path = '/cut', cut_responses = true }]").await;
    let mut streams = Vec::new();
    for (path, kind) in [
        ("/held", "application/x-ndjson"),
        ("/held", "application/jsonl; charset=utf-8"),
        ("/cut/held", "application/octet-stream"),
    ] {
        let (pipe, body) = pipe();
        let asked = proxy.send(
            Fronted::request(::http::Version::HTTP_11, "GET", path, &token),
            full(""),
        );
        let answered = async {
            proxy
                .backend
                .next_call()
                .await
                .answer(200, &[("content-type", kind)], body)
        };
        let mut body = tokio::join!(asked, answered).0.into_body();
        pipe.send("{}\n").await;
        assert_eq!(next_piece(&mut body).await, Piece::Data("{}\n".into()));
        streams.push((pipe, body));
    }

    authority
        .admin()
        .revoke_confirmed(Target::Subject("ann".into()))
        .await;
    for (pipe, mut body) in streams {
        pipe.send("{}\n").await;
        assert_eq!(next_piece(&mut body).await, Piece::Broken);
        pipe.closed().await;
    }
}

#[tokio::test]
async fn a_websocket_carries_large_messages_and_its_peers_own_close() {
    let (_authority, proxy, token) = start("upstream_protocol = 'http2'").await;
    let (mut client, mut service) = proxy.websocket("/held", &token).await;
    let large = Message::binary((0..300_000).map(|at| at as u8).collect::<Vec<_>>());
    assert!(
        tokio::join!(client.send(large.clone()), next_message(&mut service)).1
            == Some(large.clone())
    );
    assert!(tokio::join!(service.send(large.clone()), next_message(&mut client)).1 == Some(large));

    client.close(None).await.unwrap();
    assert_eq!(next_message(&mut service).await, Some(Message::Close(None)));
    let _ = service.flush().await;
    drop(service);
    assert_eq!(next_message(&mut client).await, Some(Message::Close(None)));
    assert_eq!(next_message(&mut client).await, None);
}

#[tokio::test]
async fn no_close_frame_is_put_inside_a_frame_that_is_half_sent() {
    let (authority, proxy, token) = start("").await;
    let (mut client, mut service) = proxy.websocket("/held", &token).await;
    let (half, mut arrived) = (*b"\x81\x04hi", [0; 4]);
    service.get_mut().write_all(&half).await.unwrap();
    in_time("half a frame", client.get_mut().read_exact(&mut arrived))
        .await
        .unwrap();

    authority
        .admin()
        .revoke_confirmed(Target::Token(token))
        .await;
    assert_eq!(
        in_time("the end", client.get_mut().read(&mut arrived))
            .await
            .unwrap(),
        0
    );
    assert!(matches!(
        next_message(&mut service).await,
        Some(Message::Close(Some(_)))
    ));
}
