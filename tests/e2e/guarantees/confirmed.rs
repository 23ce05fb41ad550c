use crate::prelude::*;

#[tokio::test]
async fn confirmed_no_sidecar_accepts_the_target_afterwards_however_slow_its_link() {
    let authority = Authority::start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let sidecars = [
        Sidecar::start(&authority).await,
        Sidecar::builder(&authority).via([link.url()]).start().await,
    ];
    link.delay(Duration::from_millis(100));

    let pairs = api.sign_in_many(24).await;
    join_all(pairs.iter().enumerate().map(async |(n, pair)| {
        // This also caches it.
        for sidecar in &sidecars {
            assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
        }
        api.revoke_confirmed(match n % 4 {
            0 => Target::Token(pair.access_token.clone()),
            1 => Target::TokenId(jwt::id(&pair.access_token)),
            2 => Target::SessionId(pair.session_id.clone()),
            _ => Target::Subject(format!("user-{n}")),
        })
        .await;
        for sidecar in &sidecars {
            assert_eq!(
                sidecar.verdict(&pair.access_token).await,
                Err(Reason::TokenRevoked)
            );
        }
    }))
    .await;
}

#[tokio::test]
async fn confirmed_is_withheld_while_a_cut_off_sidecar_may_serve_even_across_kill_9() {
    let mut authority = Authority::start().await;
    let link = Proxy::to(authority.grpc()).await;
    let far = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--name", "far")
        .start()
        .await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let target = Target::Token(token.clone());

    link.cut();
    let first = authority
        .admin()
        .revoke_waiting(target.clone(), BRIEFLY)
        .await;
    assert_eq!(
        (first.confirmed, first.pending_verifiers),
        (false, vec!["far".into()])
    );
    assert_eq!(far.verdict(&token).await, Ok(()));

    // The retry changes nothing, and the new process has never met the sidecar. Neither is a reason
    // to confirm.
    authority.kill().await;
    authority.restart().await;
    let retry = authority
        .admin()
        .revoke_waiting(target.clone(), BRIEFLY)
        .await;
    assert_eq!(
        (retry.confirmed, retry.pending_verifiers),
        (false, vec!["far".into()])
    );

    link.heal();
    authority.admin().revoke_confirmed(target).await;
    assert_eq!(far.verdict(&token).await, Err(Reason::TokenRevoked));
}

#[tokio::test]
async fn confirmed_outwaits_sidecars_that_are_black_holed_or_suspended() {
    let authority = Authority::start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let short_lease = Sidecar::builder(&authority).flag("--max-staleness", "1s");
    let silent = short_lease.clone().via([link.url()]).start().await;
    let mut suspended = short_lease.start().await;
    let token = api.sign_in("ann").await.access_token;
    silent.comes_to(Ok(()), &token).await;
    suspended.comes_to(Ok(()), &token).await;

    link.black_hole();
    suspended.freeze();
    api.revoke_confirmed(Target::Token(token.clone())).await;
    assert_eq!(silent.verdict(&token).await, Err(Reason::Unavailable));

    // Old pongs now arrive late, and must not let either serve from what it knew.
    link.heal();
    suspended.thaw();
    for sidecar in [&suspended, &silent] {
        eventually("the sidecar to catch up", async || {
            sidecar
                .verdict(&token)
                .await
                .expect_err("a confirmed revocation")
                == Reason::TokenRevoked
        })
        .await;
    }
}

#[tokio::test]
async fn confirmed_holds_for_a_sidecar_that_starts_later() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let token = api.sign_in("ann").await.access_token;
    api.revoke_confirmed(Target::Subject("ann".into())).await;

    let sidecar = Sidecar::builder(&authority).spawn().await;
    eventually("the first snapshot", async || {
        sidecar
            .verdict(&token)
            .await
            .expect_err("a confirmed revocation")
            == Reason::TokenRevoked
    })
    .await;
}

#[tokio::test]
async fn confirmed_does_not_wait_for_a_stopped_sidecar_or_one_of_another_realm() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let mut stopped = Sidecar::start(&authority).await;
    let mut foreign = Sidecar::builder(&authority)
        .flag("--realm", "staff")
        .start()
        .await;
    stopped.stop().await;
    foreign.freeze();

    // Both leases would last five minutes, far longer than this waits.
    api.revoke_confirmed(Target::SessionId(api.sign_in("ann").await.session_id))
        .await;
}

#[tokio::test]
async fn confirmed_still_waits_for_a_sidecar_that_vanished_with_no_goodbye() {
    let authority = Authority::start().await;
    let mut sidecar = Sidecar::builder(&authority)
        .flag("--name", "gone")
        .start()
        .await;
    sidecar.kill().await;

    let response = authority
        .admin()
        .revoke_waiting(Target::Subject("ann".into()), BRIEFLY)
        .await;
    assert_eq!(
        (response.confirmed, response.pending_verifiers),
        (false, vec!["gone".into()])
    );
}
