use super::PROFILES;
use crate::prelude::*;
use countersign_shared::ids;

async fn behind_a_proxy() -> (Authority, Proxy, Sidecar) {
    let authority = Authority::builder().config(PROFILES).start().await;
    let link = Proxy::to(authority.grpc()).await;
    let key = authority.admin().key_for("sidecar", Role::Verifier).await;
    let sidecar = Sidecar::builder(&authority)
        .key(&key)
        .via([link.url()])
        .start()
        .await;
    (authority, link, sidecar)
}

#[tokio::test]
async fn the_sidecar_asks_once_and_then_needs_no_authority() {
    let (authority, link, sidecar) = behind_a_proxy().await;
    let api = authority.admin();
    let (token, unseen) = (
        api.sign_in_with("opaque").await.access_token,
        api.sign_in_with("opaque").await.access_token,
    );
    let (before, started) = (link.bytes_to_server(), Instant::now());
    assert_eq!(
        join_all((0..50).map(|_| sidecar.verdict(&token))).await,
        [Ok(()); 50]
    );
    // One call with its headers, and the pings. Fifty calls would carry the token fifty times.
    assert!(link.bytes_to_server() - before <= 500 + 10 * started.elapsed().as_secs());

    link.cut();
    eventually("the sidecar to notice", async || link.connections() > 1).await;
    assert_eq!(sidecar.verdict(&token).await, Ok(()));
    assert_eq!(sidecar.verdict(&unseen).await, Err(Reason::Unavailable));
    link.heal();
    sidecar.comes_to(Ok(()), &unseen).await;
}

#[tokio::test]
async fn the_stream_revokes_a_cached_token_by_its_id_session_or_subject() {
    let (authority, _link, sidecar) = behind_a_proxy().await;
    let api = authority.admin();
    for by in ["jti", "sid", "sub"] {
        let token = api.sign_in_with("opaque").await.access_token;
        let claims = countersign_shared::wire::to_object(
            sidecar.verify(&token, &[]).await.unwrap().claims.unwrap(),
        );
        let id = claims.unwrap()[by].as_str().unwrap().to_owned();
        let target = match by {
            "jti" => Target::TokenId(id),
            "sid" => Target::SessionId(id),
            _ => Target::Subject(id),
        };
        api.revoke_confirmed(target).await;
        assert_eq!(
            sidecar.verdict(&token).await,
            Err(Reason::TokenRevoked),
            "{by}"
        );
    }
}

#[tokio::test]
async fn junk_causes_no_call_and_a_refused_token_few() {
    let (authority, link, sidecar) = behind_a_proxy().await;
    let (api, mut connection) = (authority.admin(), sidecar.connect().await);
    let revoked = api.sign_in_with("opaque").await.access_token;
    api.revoke_confirmed(Target::Token(revoked.clone())).await;

    let (before, started) = (link.bytes_to_server(), Instant::now());
    for _ in 0..500 {
        let junk = format!("csa_{}", jwt::encode(ids::random::<48>()));
        for token in [&junk[..], &junk[..40], "csa_"] {
            assert_eq!(
                connection.auth(token).await.verdict(),
                Err(Reason::InvalidToken)
            );
        }
    }
    assert!(link.bytes_to_server() - before <= 100 + 10 * started.elapsed().as_secs());
    for _ in 0..500 {
        assert_eq!(
            connection.auth(&revoked).await.verdict(),
            Err(Reason::TokenRevoked)
        );
    }
    assert!(link.bytes_to_server() - before <= 600 + 50 * started.elapsed().as_secs());
}

#[tokio::test]
async fn a_token_of_another_audience_or_realm_is_refused_whatever_the_sidecars_key_may_see() {
    let (authority, _link, narrow) = behind_a_proxy().await;
    let (api, wide) = (authority.admin(), Sidecar::start(&authority).await);
    let own = pb::IssueRequest {
        profile: "opaque".into(),
        ..login("ann")
    };
    for request in [
        pb::IssueRequest {
            audience: vec!["billing".into()],
            ..own.clone()
        },
        pb::IssueRequest {
            realm: "shop".into(),
            ..own.clone()
        },
    ] {
        let token = api.issue(request).await.unwrap().access_token;
        assert_eq!(
            [narrow.verdict(&token).await, wide.verdict(&token).await],
            [Err(Reason::InvalidToken); 2]
        );
    }
}

#[tokio::test]
async fn an_expired_tokens_row_is_swept_and_then_no_revocation_of_it_is_confirmed() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(format!("sweep_every = '10ms'{PROFILES}"))
        .clock(&clock)
        .start()
        .await;
    let (api, before) = (authority.admin(), authority.rows("records").await);
    let token = api.sign_in_with("opaque").await.access_token;
    assert_eq!(authority.rows("records").await, before + 1);
    clock.advance(20 * MINUTE);
    eventually("the sweep", async || {
        authority.rows("records").await == before
    })
    .await;
    assert_eq!(api.verdict(&token).await, Err(Reason::TokenExpired));
    // A row that a restore has lost looks the same, and a sidecar may have cached that token.
    assert_eq!(
        refusal(api.revoke(Target::Token(token)).await),
        Reason::TokenExpired
    );
}
