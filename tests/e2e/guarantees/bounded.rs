use crate::prelude::*;

/// Cuts the link, and checks that no request that starts after `bound` is accepted.
async fn assert_stale_within(bound: Duration, link: &Proxy, sidecar: &Sidecar, token: &str) {
    sidecar.comes_to(Ok(()), token).await;
    link.black_hole();
    let cut = Instant::now();
    eventually("the sidecar to go stale", async || {
        let asked_after = cut.elapsed();
        let verdict = sidecar.verdict(token).await;
        assert!(
            verdict.is_err() || asked_after <= bound,
            "accepted {asked_after:?} after the cut"
        );
        asked_after > bound && verdict == Err(Reason::Unavailable)
    })
    .await;
}

#[tokio::test]
async fn bounded_a_cut_off_sidecar_refuses_everything_until_it_is_current_again() {
    let authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--max-staleness", "1s")
        .start()
        .await;
    let token = authority.admin().sign_in("ann").await.access_token;

    assert_stale_within(SECOND, &link, &sidecar, &token).await;
    for reply in [
        sidecar.auth(&token).await,
        sidecar.auth("junk").await,
        sidecar.get("/auth").await,
    ] {
        assert_eq!(reply.status, 503);
    }
    assert_eq!(
        refusal(sidecar.verify(&token, &[]).await),
        Reason::Unavailable
    );
    let readiness = sidecar.get("/readyz").await;
    assert!(
        readiness.status == 503 && readiness.body.contains("max_staleness"),
        "{readiness:?}"
    );
    assert_eq!(sidecar.get("/healthz").await.status, 200);

    link.heal();
    sidecar.comes_to(Ok(()), &token).await;
}

#[tokio::test]
async fn bounded_by_the_authoritys_cap_when_a_sidecar_asks_for_more() {
    let authority = Authority::builder()
        .config("max_verifier_staleness = '1s'")
        .start()
        .await;
    let link = Proxy::to(authority.grpc()).await;
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--max-staleness", "1h")
        .start()
        .await;
    assert_stale_within(
        SECOND,
        &link,
        &sidecar,
        &authority.admin().sign_in("ann").await.access_token,
    )
    .await;
}

#[tokio::test]
async fn bounded_a_cut_off_sidecar_serves_for_exactly_max_staleness() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let link = Proxy::to(authority.grpc()).await;
    let sidecar = Sidecar::builder(&authority)
        .via([link.url()])
        .clock(&clock)
        .start()
        .await;
    let token = authority.admin().sign_in("ann").await.access_token;

    link.cut();
    eventually("the sidecar to notice", async || link.connections() > 1).await;
    clock.advance(5 * MINUTE - Duration::from_millis(1));
    assert_eq!(sidecar.verdict(&token).await, Ok(()));
    clock.advance(Duration::from_millis(1));
    assert_eq!(sidecar.verdict(&token).await, Err(Reason::Unavailable));
}

#[tokio::test]
async fn bounded_a_sidecar_accepts_nothing_before_its_first_snapshot() {
    let authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    let token = authority.admin().sign_in("ann").await.access_token;
    link.black_hole();
    let sidecar = Sidecar::builder(&authority).via([link.url()]).spawn().await;

    assert_eq!(sidecar.auth(&token).await.status, 503);
    assert_eq!(
        refusal(sidecar.verify(&token, &[]).await),
        Reason::Unavailable
    );
    let readiness = sidecar.get("/readyz").await;
    assert!(
        readiness.status == 503 && readiness.body.contains("snapshot"),
        "{readiness:?}"
    );

    link.heal();
    sidecar.comes_to(Ok(()), &token).await;
}
