use super::PROFILES;
use crate::prelude::*;

#[tokio::test]
async fn a_stateless_session_has_no_row_and_so_no_listing_or_reuse_detection() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(PROFILES)
        .clock(&clock)
        .start()
        .await;
    let (api, records) = (authority.admin(), authority.rows("records").await);
    let request = pb::IssueRequest {
        profile: "stateless".into(),
        device_id: "phone".into(),
        ..login("ann")
    };
    let first = api.issue(request).await.unwrap();
    let second = api.refresh(&first.refresh_token).await.unwrap();
    clock.advance(MINUTE);
    for pair in [&first, &second] {
        assert_eq!(
            api.refresh(&pair.refresh_token).await.unwrap().session_id,
            first.session_id
        );
    }
    assert_eq!(
        (
            authority.rows("sessions").await,
            authority.rows("records").await
        ),
        (0, records)
    );
    assert_eq!(api.sessions_of("ann").await.unwrap(), []);

    let other_client = authority.api(&api.key_for("web", Role::Issuer).await);
    assert_eq!(
        refusal(other_client.refresh(&second.refresh_token).await),
        Reason::Forbidden
    );
    let moved = pb::RefreshRequest {
        refresh_token: second.refresh_token,
        device_id: "pc".into(),
        ..Default::default()
    };
    assert_eq!(
        refusal(api.tokens().refresh(moved).await),
        Reason::DeviceMismatch
    );
    for part in 1..5 {
        let altered = jwt::with_part(
            &first.refresh_token,
            part,
            vec![7; jwt::part(&first.refresh_token, part).len().max(1)],
        );
        assert_eq!(refusal(api.refresh(&altered).await), Reason::InvalidToken);
    }
}

#[tokio::test]
async fn a_stateless_session_idles_out_and_has_a_maximum_lifetime() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(PROFILES)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let (idle, mut busy) = (
        api.sign_in_with("stateless").await,
        api.sign_in_with("stateless").await,
    );
    for round in 0..4 {
        clock.advance(6 * DAY);
        busy = api.refresh(&busy.refresh_token).await.unwrap();
        assert_eq!(
            api.verdict(&idle.refresh_token).await,
            if round == 0 {
                Ok(())
            } else {
                Err(Reason::SessionExpired)
            }
        );
    }
    clock.advance(6 * DAY);
    assert_eq!(
        refusal(api.refresh(&busy.refresh_token).await),
        Reason::SessionExpired
    );
}

#[tokio::test]
async fn the_log_keeps_a_stateless_session_revoked_for_as_long_as_its_tokens_live() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(format!("sweep_every = '10ms'{PROFILES}"))
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let by_subject = api.sign_in_with("stateless").await;
    api.revoke(Target::Subject("ann".into())).await.unwrap();
    let (by_id, spared) = (
        api.sign_in_with("stateless").await,
        api.sign_in_with("stateless").await,
    );
    let successor = api.refresh(&by_id.refresh_token).await.unwrap();
    api.revoke(Target::SessionId(by_id.session_id.clone()))
        .await
        .unwrap();

    // This row's going shows that a sweep has run.
    api.issue(pb::IssueRequest {
        refresh_ttl: seconds(60),
        ..login("bob")
    })
    .await
    .unwrap();
    clock.advance(7 * DAY - SECOND);
    eventually("a sweep", async || authority.rows("sessions").await == 0).await;
    for pair in [by_subject, by_id, successor] {
        assert_eq!(
            refusal(api.refresh(&pair.refresh_token).await),
            Reason::TokenRevoked
        );
    }
    api.refresh(&spared.refresh_token).await.unwrap();
}

#[tokio::test]
async fn a_profile_that_is_not_stateless_takes_no_stateless_refresh_token() {
    let config = |default: bool| {
        format!(
            "profiles.default.stateless = {default}\nprofiles.other.stateless = {}",
            !default
        )
    };
    let mut authority = Authority::builder().config(config(true)).start().await;
    let (stateless, stored) = (
        authority.admin().sign_in("ann").await,
        authority.admin().sign_in_with("other").await,
    );
    authority.stop().await;
    authority.configure(config(false));
    authority.restart().await;

    let api = authority.admin();
    assert_eq!(
        refusal(api.refresh(&stateless.refresh_token).await),
        Reason::SessionExpired
    );
    assert_eq!(
        api.verdict(&stateless.refresh_token).await,
        Err(Reason::SessionExpired)
    );
    assert!(
        api.refresh(&stored.refresh_token)
            .await
            .unwrap()
            .refresh_token
            .starts_with("csr_")
    );
}

#[tokio::test]
async fn a_setting_that_a_format_cannot_honour_stops_the_start() {
    let authority = Authority::builder().build();
    for (profile, key) in [
        ("stateless = true\nmax_sessions = 1", "max_sessions"),
        (
            "stateless = true\nexclusive_device = true",
            "exclusive_device",
        ),
        ("encryption = 'RSA-OAEP-256'", "encryption"),
        ("format = 'opaque'\nalgorithm = 'EdDSA'", "algorithm"),
        ("algorithm = 'RSA-OAEP-256'", "algorithm"),
    ] {
        authority.configure(format!("[profiles.odd]\n{profile}"));
        let error = run(&mut authority.command()).await.failure();
        assert!(error.contains(&format!("profiles.odd.{key}")), "{error}");
    }
}
