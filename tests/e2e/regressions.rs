//! Narrow ways in which a confirmation, a session or a setting could go wrong unnoticed.

use crate::prelude::*;

#[tokio::test]
async fn revoking_a_session_by_id_in_another_realm_than_the_one_named_is_refused() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let pair = api
        .issue(pb::IssueRequest {
            realm: "staff".into(),
            ..login("ann")
        })
        .await
        .unwrap();
    let target = Target::SessionId(pair.session_id);

    assert_eq!(refusal(api.revoke(target.clone()).await), Reason::Forbidden);
    assert_eq!(api.verdict(&pair.access_token).await, Ok(()));
    let request = pb::RevokeRequest {
        target: Some(target),
        realm: "staff".into(),
        ..Default::default()
    };
    api.tokens().revoke(request).await.unwrap();
    assert_eq!(
        api.verdict(&pair.access_token).await,
        Err(Reason::TokenRevoked)
    );
}

#[tokio::test]
async fn racing_duplicates_of_a_revocation_never_answer_with_a_revision_before_its_entry() {
    let authority = Authority::start().await;
    let api = authority.admin();
    for (n, pair) in api.sign_in_many(20).await.into_iter().enumerate() {
        let target = if n % 2 == 0 {
            Target::Token(pair.access_token)
        } else {
            Target::SessionId(pair.session_id)
        };
        // Nothing else writes, so the entry is the first after this one.
        let before = api
            .revoke(Target::Subject("bystander".into()))
            .await
            .unwrap()
            .revision;
        for answer in join_all((0..16).map(|_| api.revoke(target.clone()))).await {
            assert!(answer.unwrap().revision > before);
        }
    }
}

#[tokio::test]
async fn a_claim_name_that_would_make_the_session_unreadable_is_refused() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    // Built by hand, since our own JSON library would not read it either.
    let object = |name: &str, value| prost_types::Struct {
        fields: [(name.to_owned(), value)].into(),
    };
    let odd = object(
        "$serde_json::private::RawValue",
        "not json".to_owned().into(),
    );
    let nested = object(
        "a",
        prost_types::value::Kind::StructValue(odd.clone()).into(),
    );

    for claims in [Some(odd), Some(nested)] {
        let issue = pb::IssueRequest {
            claims: claims.clone(),
            ..login("ann")
        };
        assert_eq!(refusal(api.issue(issue).await), Reason::InvalidArgument);
        let set = pb::SetSessionClaimsRequest {
            session_id: pair.session_id.clone(),
            claims,
        };
        assert_eq!(
            refusal(api.sessions().set_session_claims(set).await),
            Reason::InvalidArgument
        );
    }
    assert_eq!(api.sessions_of("ann").await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_made_up_cursor_gets_a_snapshot_and_does_not_move_the_log() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let visit = async |cursor| {
        let mut watcher = Watcher::open(&api, Watcher::hello(cursor)).await.unwrap();
        let progress = watcher.catch_up().await;
        watcher.send(pb::watch_request::Message::Goodbye(pb::Goodbye {}));
        watcher.end().await;
        progress
    };
    let head = api.settle().await;
    let real = visit(None).await.cursor().unwrap();
    let mut altered = real.tag.to_vec();
    altered[15] ^= 1;

    for cursor in [
        pb::Cursor {
            revision: head + 1,
            ..real.clone()
        },
        pb::Cursor {
            revision: head + 1_000_000,
            ..real.clone()
        },
        pb::Cursor {
            tag: altered.into(),
            ..real
        },
    ] {
        let progress = visit(Some(cursor)).await;
        assert!(
            !progress.snapshot.is_empty() && progress.pong.head == head,
            "{progress:?}"
        );
    }
    assert_eq!(api.settle().await, head);
}

#[tokio::test]
async fn an_empty_list_in_a_file_is_an_error_and_not_the_default() {
    let nowhere = Port::claim();
    let sidecar = SidecarBuilder::new(nowhere.address().to_string(), "csk_any").build();
    let file = sidecar.write("sidecar.toml", "realm = []");
    let error = run(sidecar.command().arg("--config").arg(file))
        .await
        .failure();
    assert!(
        ["sidecar.toml", "`realm`", "empty list"]
            .iter()
            .all(|part| error.contains(part)),
        "{error}"
    );
}
