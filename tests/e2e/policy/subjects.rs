use super::*;

#[tokio::test]
async fn disabling_ends_a_subjects_sessions_and_enabling_revives_none() {
    let site = Site::start().await;
    let (phone, tablet) = (
        site.sign_in("default", "ann", "phone").await,
        site.sign_in("single", "ann", "").await,
    );
    let bob = site.sign_in("default", "bob", "phone").await;

    assert!(site.api.disable("ann").await.unwrap().confirmed);
    assert_eq!(
        site.sidecar.verdict(&phone.access_token).await,
        Err(Reason::TokenRevoked)
    );
    assert_eq!(
        site.standing([&phone, &tablet, &bob]).await,
        [false, false, true]
    );
    assert_eq!(site.api.sessions_of("ann").await.unwrap(), []);
    assert_eq!(site.refused(login("ann")).await, Reason::SubjectDisabled);
    assert_eq!(
        refusal(site.api.refresh(&phone.refresh_token).await),
        Reason::SubjectDisabled
    );

    site.api.enable("ann").await.unwrap();
    assert_eq!(
        refusal(site.api.refresh(&phone.refresh_token).await),
        Reason::TokenRevoked
    );
    let again = site.sign_in("single", "ann", "").await;
    assert_eq!(
        site.standing([&phone, &tablet, &again]).await,
        [false, false, true]
    );
}

#[tokio::test]
async fn disabling_reaches_stateless_sessions() {
    let authority = Authority::builder()
        .config("profiles.default.stateless = true")
        .start()
        .await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    api.disable("ann").await.unwrap();
    assert_eq!(
        refusal(api.issue(login("ann")).await),
        Reason::SubjectDisabled
    );
    assert_eq!(
        refusal(api.refresh(&pair.refresh_token).await),
        Reason::SubjectDisabled
    );
}

#[tokio::test]
async fn a_subject_stays_disabled_through_sweeps_and_restarts() {
    let clock = frozen_clock();
    let config = "sweep_every = '20ms'\nkeys.rotate_every = '0s'";
    let mut authority = Authority::builder()
        .config(config)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    api.disable("never-seen").await.unwrap();
    api.sign_in("bob").await;
    clock.advance(100 * 24 * 60 * MINUTE);
    eventually("a sweep", async || authority.rows("sessions").await == 0).await;
    authority.stop().await;
    authority.restart().await;

    let api = authority.admin();
    assert_eq!(
        refusal(api.issue(login("never-seen")).await),
        Reason::SubjectDisabled
    );
    for _ in 0..2 {
        api.enable("never-seen").await.unwrap();
    }
    api.sign_in("never-seen").await;
}
