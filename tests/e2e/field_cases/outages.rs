use crate::prelude::*;

#[tokio::test]
async fn a_revoked_token_stays_revoked_when_everything_restarts() {
    let mut authority = Authority::start().await;
    let mut sidecar = Sidecar::start(&authority).await;
    let pairs = authority.admin().sign_in_many(2).await;
    authority
        .admin()
        .revoke(Target::Token(pairs[0].access_token.clone()))
        .await
        .unwrap();

    sidecar.stop().await;
    authority.stop().await;
    authority.restart().await;
    sidecar.respawn().await;
    sidecar.ready().await;
    for (pair, verdict) in pairs.iter().zip([Err(Reason::TokenRevoked), Ok(())]) {
        assert_eq!(sidecar.verdict(&pair.access_token).await, verdict);
        assert_eq!(authority.admin().verdict(&pair.access_token).await, verdict);
    }
}

#[tokio::test]
async fn a_sidecar_that_starts_while_the_authority_is_down_retries_until_it_is_back() {
    let mut authority = Authority::start().await;
    let token = authority.admin().sign_in("ann").await.access_token;
    authority.stop().await;

    let sidecar = Sidecar::builder(&authority).spawn().await;
    eventually("/readyz to name the authority", async || {
        let reply = sidecar.get("/readyz").await;
        assert_eq!(reply.status, 503);
        reply.body.contains(&authority.url())
    })
    .await;

    authority.restart().await;
    sidecar.ready().await;
    assert_eq!(sidecar.verdict(&token).await, Ok(()));
}

#[tokio::test]
async fn the_last_good_keys_and_revocations_stay_when_the_connection_breaks() {
    let authority = Authority::start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let sidecar = Sidecar::builder(&authority).via([link.url()]).start().await;
    let revoked = api.sign_in("bob").await.access_token;
    api.revoke_confirmed(Target::Token(revoked.clone())).await;

    link.cut();
    eventually("several failed reconnects", async || link.connections() > 3).await;
    assert_eq!(
        sidecar
            .verdict(&api.sign_in("ann").await.access_token)
            .await,
        Ok(())
    );
    assert_eq!(sidecar.verdict(&revoked).await, Err(Reason::TokenRevoked));
    assert_eq!(sidecar.get("/readyz").await.status, 200);
}

#[tokio::test]
async fn missed_pings_on_a_half_open_stream_lead_to_a_reconnect() {
    let authority = Authority::start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--max-staleness", "2s")
        .start()
        .await;
    let token = api.sign_in("ann").await.access_token;

    link.strand();
    api.revoke(Target::Token(token.clone())).await.unwrap();
    sidecar.comes_to(Err(Reason::TokenRevoked), &token).await;
    assert!(sidecar.log().contains("a ping went unanswered"));
}
