use super::*;

#[tokio::test]
async fn a_login_replaces_the_subjects_session_on_that_device_whatever_its_profile() {
    let site = Site::start().await;
    let old = site.sign_in("default", "ann", "phone").await;
    let tablet = site.sign_in("default", "ann", "tablet").await;
    let bob = site.sign_in("default", "bob", "phone").await;
    let refreshed = site.api.refresh(&old.refresh_token).await.unwrap();
    assert_eq!(
        site.sidecar.verdict(&old.access_token).await,
        Ok(()),
        "it is now in the cache"
    );

    let new = site.sign_in("pair", "ann", "phone").await;
    assert_eq!(
        site.standing([&old, &refreshed, &new, &tablet, &bob]).await,
        [false, false, true, true, true]
    );
    assert_eq!(
        refusal(site.api.refresh(&refreshed.refresh_token).await),
        Reason::TokenRevoked
    );
}

#[tokio::test]
async fn logins_that_name_no_device_neither_replace_nor_exclude_each_other() {
    let site = Site::start().await;
    let pairs =
        join_all(["ann", "ann", "bob"].map(|subject| site.sign_in("kiosk", subject, ""))).await;
    assert_eq!(site.standing(&pairs).await, [true; 3]);
}

#[tokio::test]
async fn a_device_is_occupied_if_either_login_is_exclusive() {
    let site = Site::start().await;
    for (first, second) in [
        ("kiosk", "kiosk"),
        ("kiosk", "default"),
        ("default", "kiosk"),
    ] {
        let device = format!("{first}-{second}");
        let holder = site.sign_in(first, "ann", &device).await;
        for replace_existing in [false, true] {
            let request = pb::IssueRequest {
                replace_existing,
                ..on(second, "bob", &device)
            };
            assert_eq!(site.refused(request).await, Reason::DeviceOccupied);
        }
        assert_eq!(site.standing([&holder]).await, [true]);
    }
}

#[tokio::test]
async fn a_login_to_an_occupied_device_neither_evicts_nor_replaces() {
    let site = Site::start().await;
    let elsewhere = site.sign_in("till", "bob", "till-1").await;
    let here = site.sign_in("default", "bob", "till-2").await;
    let ann = site.sign_in("default", "ann", "till-2").await;
    assert_eq!(
        site.refused(on("till", "bob", "till-2")).await,
        Reason::DeviceOccupied
    );
    assert_eq!(site.standing([&elsewhere, &here, &ann]).await, [true; 3]);
}

#[tokio::test]
async fn an_exclusive_device_is_free_once_its_session_has_ended_in_any_way() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(PROFILES)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let enter = async |subject| {
        api.issue(pb::IssueRequest {
            refresh_ttl: seconds(60),
            ..on("kiosk", subject, "desk")
        })
        .await
    };

    enter("ann").await.unwrap();
    api.revoke(Target::SessionId(enter("ann").await.unwrap().session_id))
        .await
        .unwrap();
    enter("bob").await.unwrap();
    api.revoke(Target::Subject("bob".into())).await.unwrap();
    enter("cid").await.unwrap();
    api.disable("cid").await.unwrap();
    enter("dee").await.unwrap();
    clock.advance(59 * SECOND);
    assert_eq!(refusal(enter("eve").await), Reason::DeviceOccupied);
    clock.advance(SECOND);
    enter("eve").await.unwrap();
}

#[tokio::test]
async fn a_refresh_from_another_device_is_refused_and_leaves_the_token_unused() {
    let site = Site::start().await;
    let from = |device: &str| pb::RefreshRequest {
        device_id: device.into(),
        ..Default::default()
    };
    let pair = site.sign_in("default", "ann", "phone").await;
    assert_eq!(
        refusal(
            site.api
                .refresh_with(&pair.refresh_token, from("tablet"))
                .await
        ),
        Reason::DeviceMismatch
    );
    assert_eq!(site.standing([&pair]).await, [true]);

    let next = site
        .api
        .refresh_with(&pair.refresh_token, from("phone"))
        .await
        .unwrap();
    let as_a_retry = site
        .api
        .refresh_with(&pair.refresh_token, from("tablet"))
        .await;
    assert!(matches!(
        refusal(as_a_retry),
        Reason::DeviceMismatch | Reason::TokenReused
    ));
    assert_eq!(jwt::payload(&next.access_token)["device_id"], "phone");
}
