//! The way back from a clock that was ahead, and that nothing could show to be wrong.

use super::*;

const CONFIG: &str = "
sweep_every = '20ms'
keys.jwks_max_age = '0s'
[profiles]
opaque = { format = 'opaque' }
stateless = { stateless = true }
brief = { stateless = true, max_lifetime = '1h' }
";

fn under(profile: &str, subject: &str) -> pb::IssueRequest {
    pb::IssueRequest {
        profile: profile.into(),
        ..login(subject)
    }
}

#[tokio::test]
async fn lowering_a_floor_that_lies_in_the_future_revives_nothing() {
    let Some(clock) = WrongClock::new() else {
        return;
    };
    let mut authority = Authority::builder()
        .wrong_clock(&clock)
        .config(CONFIG)
        .metered()
        .start()
        .await;
    assert_says(
        &authority.cli(&["lower-floor"]).await.failure(),
        "no time that lies in the future",
    );
    let api = authority.admin();
    let (live, revoked) = (api.sign_in("ann").await, api.sign_in("bob").await);
    let brief = api
        .issue(pb::IssueRequest {
            realm: "staff".into(),
            ..under("brief", "cy")
        })
        .await
        .unwrap();
    api.revoke(Target::SessionId(revoked.session_id.clone()))
        .await
        .unwrap();
    api.revoke(Target::Token(brief.refresh_token.clone()))
        .await
        .unwrap();
    let running = Sidecar::builder(&authority)
        .flag("--realm", "default,staff")
        .start()
        .await;

    // Each start takes the clock's word. A day ahead it issues and revokes; a little later it
    // sweeps all of that away.
    let mut restart_ahead = async |seconds| {
        authority.stop().await;
        clock.set_ahead(seconds);
        authority.respawn().await;
        authority.admin()
    };
    let api = restart_ahead(A_DAY).await;
    let misdated = api.issue(under("stateless", "di")).await.unwrap();
    api.revoke_confirmed(Target::Token(misdated.access_token.clone()))
        .await;
    restart_ahead(A_DAY + 3600).await;
    eventually("the sweep", async || authority.rows("log").await == 0).await;
    authority.stop().await;
    clock.set_ahead(0);
    authority.respawn().await;

    authority.unready_for("countersign lower-floor").await;
    assert!(
        authority
            .scrape()
            .await
            .get("countersign_floor_ahead_seconds", &[])
            > A_DAY as f64 - 600.0
    );
    let api = authority.admin();
    assert_says(
        api.issue(login("eve")).await.unwrap_err().message(),
        "lower-floor",
    );
    let realms_admin = authority.api(&api.key_for("realms-admin", Role::Admin).await);
    let by_realms_admin = realms_admin
        .status()
        .lower_floor(pb::LowerFloorRequest::default())
        .await;
    assert_eq!(refusal(by_realms_admin), Reason::Forbidden);

    authority
        .cli(&["lower-floor", "--reason", "the clock is set"])
        .await
        .success();
    authority.ready().await;
    let [event] = &api.events_of("floor_lowered").await[..] else {
        panic!("not one event")
    };
    assert_eq!(
        [&event.caller, &event.reason],
        ["admin", "the clock is set"]
    );

    let fresh = [
        api.refresh(&live.refresh_token).await,
        api.issue(under("opaque", "eve")).await,
    ]
    .map(Result::unwrap);
    let newcomer = Sidecar::builder(&authority)
        .flag("--realm", "default,staff")
        .start()
        .await;
    for sidecar in [&running, &newcomer] {
        for pair in &fresh {
            sidecar.comes_to(Ok(()), &pair.access_token).await;
        }
        for pair in [&live, &revoked, &brief, &misdated] {
            let verdict = sidecar.verdict(&pair.access_token).await;
            assert!(
                matches!(verdict, Err(Reason::TokenExpired | Reason::TokenRevoked)),
                "{verdict:?}"
            );
            assert_eq!(
                api.verdict(&pair.access_token).await,
                Err(Reason::TokenExpired)
            );
        }
    }
    for pair in [&revoked, &brief, &misdated] {
        assert!(api.refresh(&pair.refresh_token).await.is_err());
    }

    // Revocations have their usual length again, and keys rotate.
    let revision = api.revoke_confirmed(Target::Subject("ann".into())).await;
    assert_eq!(
        running.verdict(&fresh[0].access_token).await,
        Err(Reason::TokenRevoked)
    );
    let entry = api.entry_at(revision).await;
    assert!(entry.tokens_until - entry.written_at < 3600, "{entry:?}");
    api.rotate_fully("ES256", "").await;
}

/// Issues for Ann at each of these offsets of the clock, visits the next, and revokes her at the
/// last.
async fn an_entry_outlasts_the_token(issuing: &[i64], visiting: &[i64]) {
    let Some(clock) = WrongClock::new() else {
        return;
    };
    let mut authority = Authority::builder()
        .wrong_clock(&clock)
        .config(CONFIG)
        .start()
        .await;
    let mut expires = 0;
    for (place, seconds) in issuing.iter().chain(visiting).enumerate() {
        authority.stop().await;
        clock.set_ahead(*seconds);
        authority.restart().await;
        if place < issuing.len() {
            let pair = authority
                .admin()
                .issue(under("brief", "ann"))
                .await
                .unwrap();
            expires = pair.access_expires_at.unwrap().seconds;
        }
    }
    let api = authority.admin();
    let entry = api
        .entry_at(api.revoke_confirmed(Target::Subject("ann".into())).await)
        .await;
    assert!(
        entry.tokens_until >= expires,
        "{entry:?} ends before {expires}"
    );
}

#[tokio::test]
async fn a_start_with_the_clock_ahead_shortens_no_later_entry() {
    an_entry_outlasts_the_token(&[0], &[A_DAY, 0]).await;
}

#[tokio::test]
async fn a_clock_that_is_set_back_some_minutes_shortens_no_entry() {
    an_entry_outlasts_the_token(&[0, 540], &[240]).await;
}
