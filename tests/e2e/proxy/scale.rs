//! Large bodies and many sockets. Memory is read from `/proc`.

#![cfg(target_os = "linux")]

use super::streams::{Live, next_message};
use super::{H1, start};
use crate::prelude::*;
use bytes::Bytes;
use countersign_tests::backend::{Piece, Pipe, next_piece, pipe};
use futures_util::{SinkExt, StreamExt, stream};
use hyper::body::Incoming;
use tokio_tungstenite::tungstenite::Message;

const GIB: usize = 1 << 30;
const SOCKETS: usize = 5_000;

async fn pass_a_gib(source: Pipe, sink: &mut Incoming) {
    let sending = async move {
        let piece = Bytes::from(vec![7; 1 << 18]);
        for _ in 0..GIB / piece.len() {
            source.send(piece.clone()).await;
        }
    };
    let receiving = async {
        let mut bytes = 0;
        loop {
            match next_piece(sink).await {
                Piece::Data(data) => bytes += data.len(),
                last => return assert_eq!((last, bytes), (Piece::End, GIB)),
            }
        }
    };
    tokio::join!(sending, receiving);
}

#[tokio::test]
async fn a_gib_passes_each_way_in_flat_memory() {
    let (_authority, mut proxy, token) = start("").await;
    assert_eq!(proxy.get("/", &token).await.status, 200);
    let before = proxy.sidecar.process().peak_mib();

    let ((up, upload), (down, download)) = (pipe(), pipe());
    let service = async {
        let mut call = proxy.backend.next_call().await;
        pass_a_gib(up, call.request.body_mut()).await;
        call.answer(200, &[], download)
    };
    let (mut response, _) = tokio::join!(
        proxy.send(Fronted::request(H1, "PUT", "/held", &token), upload),
        service
    );
    pass_a_gib(down, response.body_mut()).await;

    let after = proxy.sidecar.process().peak_mib();
    assert!(
        after < before + 16,
        "memory rose from {before} to {after} MiB"
    );
}

#[tokio::test]
async fn requests_are_served_beside_thousands_of_websockets_which_one_revocation_closes() {
    countersign_shared::process::raise_file_limit();
    let (authority, mut proxy, token) = start("").await;
    let other = authority.admin().sign_in("bob").await.access_token;
    let before = proxy.sidecar.process().peak_mib();
    // Opened together, a pair's two ends may be of different sockets.
    let opening = stream::iter(0..SOCKETS).map(|_| proxy.websocket("/held", &token));
    let mut pairs: Vec<_> = opening.buffer_unordered(32).collect().await;

    let mut connection = proxy.connect().await;
    for _ in 0..200 {
        assert_eq!(
            connection
                .get("/", &[("authorization", &format!("Bearer {other}"))])
                .await
                .status,
            200
        );
    }
    for (client, _) in &mut pairs {
        client.send(Message::text("hi")).await.unwrap();
    }
    for (_, service) in &mut pairs {
        assert_eq!(next_message(service).await, Some(Message::text("hi")));
    }
    let kib_each = (proxy.sidecar.process().peak_mib() - before) * 1024 / SOCKETS as u64;
    assert!(kib_each < 32, "{kib_each} KiB for each socket");

    authority
        .admin()
        .revoke_confirmed(Target::Token(token))
        .await;
    for pair in pairs {
        Live::Sockets(Box::new(pair.into()))
            .assert_closed(Reason::TokenRevoked)
            .await;
    }
    assert_eq!(proxy.get("/", &other).await.status, 200);
}
