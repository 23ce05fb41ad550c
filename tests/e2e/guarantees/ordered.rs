use crate::prelude::*;
use countersign_shared::revocation;
use pb::{watch_request::Message as Request, watch_response::Message as Response};

#[tokio::test]
async fn ordered_racing_revocations_reach_a_watcher_as_one_unbroken_chain() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let pairs = api.sign_in_many(100).await;
    let mut watcher = Watcher::open(&api, Watcher::hello(None)).await.unwrap();
    let mut cursor = watcher.catch_up().await.cursor().unwrap();

    let revoked = join_all(
        pairs
            .into_iter()
            .map(|pair| api.revoke(Target::SessionId(pair.session_id))),
    )
    .await;
    let mut revisions: Vec<_> = revoked
        .into_iter()
        .map(|response| response.unwrap().revision)
        .collect();
    revisions.sort_unstable();

    let progress = watcher.catch_up().await;
    assert_eq!(progress.revisions(), revisions);
    for entry in progress.entries {
        let next = entry.cursor.unwrap();
        assert!(
            entry.previous_tag == cursor.tag && next.revision > cursor.revision,
            "{next:?} after {cursor:?}"
        );
        cursor = next;
    }
}

#[tokio::test]
async fn ordered_a_sidecar_misses_nothing_while_its_link_and_its_authority_keep_failing() {
    let mut authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    let sidecar = Sidecar::builder(&authority).via([link.url()]).start().await;
    let pairs = authority.admin().sign_in_many(130).await;
    let (doomed, spared) = pairs.split_at(120);

    for (round, batch) in doomed.chunks(20).enumerate() {
        let api = authority.admin();
        // The link fails partway through the batch, with entries in flight.
        link.delay(Duration::from_millis(10));
        join_all(batch.iter().enumerate().map(async |(n, pair)| {
            api.revoke(Target::Token(pair.access_token.clone()))
                .await
                .unwrap();
            if n == 10 {
                link.cut();
            }
        }))
        .await;
        if round == 3 {
            authority.kill().await;
            authority.restart().await;
        }
        link.heal();
        sidecar
            .comes_to(Err(Reason::TokenRevoked), &batch[0].access_token)
            .await;
    }

    authority
        .admin()
        .revoke_confirmed(Target::Subject("last".into()))
        .await;
    for (pairs, verdict) in [(doomed, Err(Reason::TokenRevoked)), (spared, Ok(()))] {
        for pair in pairs {
            assert_eq!(sidecar.verdict(&pair.access_token).await, verdict);
        }
    }
}

/// Entry `revision` of a stand-in's log, which revokes the token with this id.
fn entry(revision: u8, kind: i32, token_id: &str) -> Response {
    let target = revocation::Target::token("default", token_id)
        .0
        .to_vec()
        .into();
    let change = pb::Revocation {
        kind,
        target,
        revision: revision.into(),
        tokens_until: 1 << 40,
        written_at: 0,
        ..Default::default()
    };
    let previous_tag = StandIn::cursor(revision - 1).unwrap().tag.to_vec();
    let entry = pb::LogEntry {
        cursor: StandIn::cursor(revision),
        previous_tag,
        change: Some(change),
    };
    Response::Entries(pb::Entries {
        entries: vec![entry],
    })
}

/// Reads until the sidecar hangs up.
async fn highest_ack(mut peer: Peer) -> u64 {
    let mut highest = 0;
    while let Some(message) = peer.next().await {
        if let Request::Ack(ack) = message {
            highest = highest.max(ack.revision);
        }
    }
    highest
}

#[tokio::test]
async fn ordered_a_gap_in_the_stream_is_never_acked_and_leads_to_a_snapshot() {
    let (mut stand_in, sidecar, peer) = StandIn::with_sidecar().await;
    let token = stand_in.token(json!({}), json!({}));
    peer.send(entry(1, pb::EntryKind::Token.into(), &jwt::id(&token)));
    sidecar.comes_to(Err(Reason::TokenRevoked), &token).await;

    peer.send(entry(3, pb::EntryKind::Token.into(), "another"));
    assert!(highest_ack(peer).await <= 1);
    assert_eq!(stand_in.accept().await.0.cursor, None);
}

#[tokio::test]
async fn ordered_an_entry_of_an_unknown_kind_is_not_passed_over() {
    let (mut stand_in, _sidecar, peer) = StandIn::with_sidecar().await;
    peer.send(entry(1, 99, "any"));
    assert_eq!(highest_ack(peer).await, 0);
    assert_eq!(stand_in.accept().await.0.cursor, StandIn::cursor(0));
}
