//! `RevokeOtherSessions`, `SetSessionClaims` and `Reinstate`.

use super::*;

#[tokio::test]
async fn signing_out_other_devices_keeps_this_session_and_other_subjects() {
    let site = Site::start().await;
    let logins = [
        ("default", "ann", "phone"),
        ("default", "ann", ""),
        ("kiosk", "ann", "desk"),
        ("", "bob", "phone"),
    ];
    let pairs =
        join_all(logins.map(|(profile, subject, device)| site.sign_in(profile, subject, device)))
            .await;

    let answer = site.api.revoke_others(&pairs[0].session_id).await.unwrap();
    assert_eq!((answer.ended, answer.confirmed), (2, true));
    assert_eq!(
        site.sidecar.verdict(&pairs[2].access_token).await,
        Err(Reason::TokenRevoked)
    );
    assert_eq!(site.standing(&pairs).await, [true, false, false, true]);

    let retry = site.api.revoke_others(&pairs[0].session_id).await.unwrap();
    assert!(
        retry.ended == 0 && retry.confirmed && retry.revision >= answer.revision,
        "{retry:?}"
    );
    assert_eq!(
        refusal(site.api.revoke_others(&pairs[1].session_id).await),
        Reason::NotFound
    );
    assert_eq!(
        refusal(site.api.revoke_others("junk").await),
        Reason::InvalidArgument
    );
}

#[tokio::test]
async fn signing_out_other_devices_ends_more_sessions_than_one_commit_holds() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let pairs = join_all((0..520).map(|_| api.sign_in("ann"))).await;
    assert_eq!(
        api.revoke_others(&pairs[260].session_id)
            .await
            .unwrap()
            .ended,
        519
    );
    let [left] = api.sessions_of("ann").await.unwrap().try_into().unwrap();
    assert_eq!(left.session_id, pairs[260].session_id);
}

#[tokio::test]
async fn new_claims_replace_the_old_from_the_next_refresh_on() {
    let site = Site::start().await;
    let request = pb::IssueRequest {
        claims: claims(json!({"plan": "free", "trial": true})),
        ..login("ann")
    };
    let old = site.api.issue(request).await.unwrap();

    let session = site
        .api
        .set_claims(&old.session_id, json!({"plan": "pro"}))
        .await
        .unwrap();
    assert_eq!(session.claims, claims(json!({"plan": "pro"})));
    assert_eq!(site.api.sessions_of("ann").await.unwrap(), [session]);
    assert_eq!(site.standing([&old]).await, [true]);

    let new = site.api.refresh(&old.refresh_token).await.unwrap();
    let seen = site
        .sidecar
        .verify(&new.access_token, &[])
        .await
        .unwrap()
        .claims
        .unwrap()
        .fields;
    assert_eq!(
        (&seen["plan"], seen.get("trial")),
        (&"pro".to_owned().into(), None)
    );
}

#[tokio::test]
async fn claims_that_a_token_could_not_carry_are_refused_and_the_session_goes_on() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let scopes = (0..50).map(|n| format!("{n:0>200}")).collect();
    let pair = api
        .issue(pb::IssueRequest {
            scopes,
            ..login("ann")
        })
        .await
        .unwrap();
    // The last is within the limit on claims, but not beside so many scopes.
    for bad in [
        json!({"sub": "bob"}),
        json!({"a": "x".repeat(5000)}),
        json!({"a": "x".repeat(4000)}),
    ] {
        assert_eq!(
            refusal(api.set_claims(&pair.session_id, bad).await),
            Reason::InvalidArgument
        );
    }
    api.refresh(&pair.refresh_token).await.unwrap();

    api.revoke(Target::Subject("ann".into())).await.unwrap();
    assert_eq!(
        refusal(api.set_claims(&pair.session_id, json!({})).await),
        Reason::NotFound
    );
}

#[tokio::test]
async fn a_reinstated_token_is_accepted_everywhere_until_it_is_revoked_again() {
    let site = Site::start().await;
    let token = site.api.sign_in("ann").await.access_token;
    let id = jwt::id(&token);
    for target in [Target::TokenId(id.clone()), Target::Token(token.clone())] {
        site.api.revoke_confirmed(target).await;
        assert_eq!(
            site.sidecar.verdict(&token).await,
            Err(Reason::TokenRevoked)
        );

        assert!(site.api.reinstate(&id).await.unwrap().confirmed);
        let from_a_snapshot = Sidecar::start(&site.authority).await;
        assert_eq!(
            [
                site.sidecar.verdict(&token).await,
                from_a_snapshot.verdict(&token).await
            ],
            [Ok(()); 2]
        );
        assert_eq!(site.api.verdict(&token).await, Ok(()));
        // Stopped cleanly, so that its lease holds up no confirmation.
        { from_a_snapshot }.stop().await;
    }
}

#[tokio::test]
async fn reinstating_undoes_no_revocation_of_a_session_or_a_subject() {
    let site = Site::start().await;
    let pairs = [site.api.sign_in("ann").await, site.api.sign_in("bob").await];
    site.api
        .revoke(Target::SessionId(pairs[0].session_id.clone()))
        .await
        .unwrap();
    site.api
        .revoke(Target::Subject("bob".into()))
        .await
        .unwrap();
    for pair in &pairs {
        site.api
            .revoke(Target::Token(pair.access_token.clone()))
            .await
            .unwrap();
        site.api
            .reinstate(&jwt::id(&pair.access_token))
            .await
            .unwrap();
    }
    assert_eq!(site.standing(&pairs).await, [false; 2]);
}
