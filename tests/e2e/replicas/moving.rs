//! `countersign migrate`, and starting on another store than last time's.

use super::*;

#[tokio::test]
async fn tokens_from_before_a_migration_still_verify_and_refresh() {
    let Some(postgres) = Postgres::start().await else {
        return;
    };
    let mut authority = Authority::builder()
        .config("profiles.opaque.format = 'opaque'")
        .start()
        .await;
    let (url, dir) = (postgres.url(), text(authority.data_dir()));
    let migrate = async |dir: &str| {
        countersign(&["migrate", "--data-dir", dir, "--database-url", &url]).await
    };
    let key = authority.admin().key_for("web", Role::Issuer).await;
    let (api, sidecar) = (authority.api(&key), Sidecar::start(&authority).await);
    // More than one page of rows.
    let mut pairs = api.sign_in_many(600).await;
    pairs.push(
        api.issue(pb::IssueRequest {
            profile: "opaque".into(),
            ..login("bob")
        })
        .await
        .unwrap(),
    );
    let phone = api.issue(on_device("ann", "phone")).await.unwrap();
    let revoked = api.sign_in("eve").await;
    let revision = api.revoke_confirmed(session_of(&revoked)).await;

    assert_says(&migrate(&dir).await.failure(), "stop the authority first");
    authority.stop().await;
    let output = migrate(&dir).await;
    assert_says(&output.stderr, "sessions: 602 of 602 rows");
    output.success();
    assert_says(
        &authority.refusal_to_start().await,
        "last used with PostgreSQL",
    );
    assert_says(&migrate(&dir).await.failure(), "not the live one");
    authority.set_flags(&["--database-url", &url]);
    authority.restart().await;

    let (api, new_sidecar) = (authority.api(&key), Sidecar::start(&authority).await);
    for pair in pairs.iter().step_by(50) {
        assert_eq!(new_sidecar.verdict(&pair.access_token).await, Ok(()));
        api.refresh(&pair.refresh_token).await.unwrap();
    }
    assert_eq!(Sql::open(&postgres).await.count("sessions").await, 602);
    assert_eq!(
        new_sidecar.verdict(&revoked.access_token).await,
        Err(Reason::TokenRevoked)
    );
    assert!(revoke_unconfirmed(&api).await > revision);
    // The device's index came along, and the sidecar that ran throughout follows the new store.
    api.issue(on_device("ann", "phone")).await.unwrap();
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &phone.access_token)
        .await;
    assert_eq!(sidecar.verdict(&pairs[0].access_token).await, Ok(()));

    let mut other = Authority::start().await;
    other.stop().await;
    assert_says(
        &migrate(&text(other.data_dir())).await.failure(),
        "name an empty one",
    );
    other.restart().await;
}

/// Restarts with these flags, which must be refused with these words until `--switch-store` is
/// added.
async fn switch(authority: &mut Authority, flags: &[&str], words: &str) {
    let pair = authority.admin().sign_in("ann").await;
    authority.stop().await;
    authority.set_flags(flags);
    let explanation = authority.refusal_to_start().await;
    for words in [words, "sign everyone out", "--switch-store"] {
        assert_says(&explanation, words);
    }
    authority.set_flags(&[flags, &["--switch-store"]].concat());
    authority.restart().await;
    // It is needed only once.
    authority.stop().await;
    authority.set_flags(flags);
    authority.restart().await;
    assert_eq!(
        refusal(authority.admin().refresh(&pair.refresh_token).await).code(),
        tonic::Code::Unauthenticated
    );
    assert_eq!(authority.admin().sessions_of("ann").await.unwrap(), []);
}

#[tokio::test]
async fn a_change_of_session_store_is_refused_until_it_is_asked_for() {
    let (Some(redis), mut authority) = tokio::join!(Redis::start(), Authority::start()) else {
        return;
    };
    let (url, other_database) = (redis.url(), format!("{}/1", redis.url()));
    let token = authority.admin().sign_in("bob").await.access_token;

    switch(
        &mut authority,
        &["--redis-url", &url],
        "last kept in the SQL database",
    )
    .await;
    switch(
        &mut authority,
        &["--redis-url", &url, "--redis-prefix", "new:"],
        "under the prefix \"new:\"",
    )
    .await;
    // Going back brings back no session of the earlier stay.
    switch(
        &mut authority,
        &["--redis-url", &url],
        "under the prefix \"countersign:\"",
    )
    .await;
    switch(
        &mut authority,
        &["--redis-url", &other_database],
        "/1 under",
    )
    .await;
    switch(&mut authority, &["--redis-url", &url], "/0 under").await;
    switch(&mut authority, &[], "Keeping them in the SQL database").await;
    assert_eq!(authority.admin().verdict(&token).await, Ok(()));
}

#[tokio::test]
async fn a_change_of_database_is_refused_until_it_is_asked_for() {
    let (Some(postgres), mut authority) = tokio::join!(Postgres::start(), Authority::start())
    else {
        return;
    };
    Sql::open(&postgres)
        .await
        .run("CREATE DATABASE other")
        .await;
    let other = format!("postgres://countersign@{}/other", postgres.address());

    switch(
        &mut authority,
        &["--database-url", &postgres.url()],
        "countersign migrate",
    )
    .await;
    switch(
        &mut authority,
        &["--database-url", &other],
        "the database is empty",
    )
    .await;
    let pair = authority.admin().sign_in("bob").await;
    authority.stop().await;
    authority.set_flags(&[]);
    assert_says(
        &authority.refusal_to_start().await,
        "last used with PostgreSQL",
    );
    authority.set_flags(&["--switch-store"]);
    authority.restart().await;
    assert_eq!(
        refusal(authority.admin().refresh(&pair.refresh_token).await),
        Reason::InvalidToken
    );
}

#[tokio::test]
async fn a_replica_that_is_left_on_the_old_session_store_stops_serving_sessions() {
    let (Some(stores), Some(redis)) = tokio::join!(Stores::postgres(), Redis::start()) else {
        return;
    };
    let old = stores.authority().start().await;
    let pair = old.admin().sign_in("ann").await;
    let switched = stores.authority_via(&stores.postgres.url(), Some(redis.url()));
    assert_says(
        &switched.clone().build().refusal_to_start().await,
        "--switch-store",
    );
    // The refusal changed nothing.
    old.admin().refresh(&pair.refresh_token).await.unwrap();

    let new = switched.config("switch_store = true").start().await;
    new.api(&old.admin_key()).sign_in("bob").await;
    assert_eq!(
        refusal(old.admin().issue(login("bob")).await),
        Reason::Unavailable
    );
    assert_says(&old.get("/readyz").await.body, "switched the session store");

    // The same from one Redis to another, where two replicas would otherwise each keep sessions of
    // their own.
    let elsewhere =
        stores.authority_via(&stores.postgres.url(), Some(format!("{}/1", redis.url())));
    let _newest = elsewhere.config("switch_store = true").start().await;
    assert_eq!(
        refusal(new.api(&old.admin_key()).issue(login("bob")).await),
        Reason::Unavailable
    );
}
