//! What goes on while another holds a lock, as a replica that froze in a transaction does.

use super::*;

const CONFIG: &str = "
    profiles.two.max_sessions = 2
    profiles.kiosk.exclusive_device = true
    profiles.opaque.format = 'opaque'
";

async fn sign_in_every_way(api: &Api, subject: &str) {
    for profile in ["default", "two", "kiosk", "opaque"] {
        let request = pb::IssueRequest {
            profile: profile.into(),
            ..on_device(subject, &format!("{subject}-{profile}"))
        };
        let pair = api.issue(request).await.unwrap();
        api.refresh(&pair.refresh_token).await.unwrap();
    }
}

#[tokio::test]
async fn only_a_write_to_the_log_waits_for_the_counter() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let authority = stores.authority().config(CONFIG).start().await;
    let api = authority.admin();
    // The first use of a profile is recorded in the ledger.
    sign_in_every_way(&api, "ann").await;
    let mut sql = stores.sql().await;
    sql.run("BEGIN; SELECT FROM state FOR UPDATE").await;

    sign_in_every_way(&api, "bob").await;
    Sidecar::start(&authority).await.stop().await;
    api.enable("bob").await.unwrap();
    assert_eq!(api.events_of("issue").await.len(), 8);

    let releasing = async {
        sql.blocks(1).await;
        api.sign_in("cay").await;
        sql.run("COMMIT").await;
    };
    let (revoked, ()) = tokio::join!(api.revoke(Target::Subject("ann".into())), releasing);
    revoked.unwrap();
}

#[tokio::test]
async fn a_locked_session_holds_up_only_its_own_refresh() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let authority = stores.authority().start().await;
    let api = authority.admin();
    let held = api.sign_in("ann").await;
    let mut sql = stores.sql().await;
    sql.run("BEGIN; SELECT FROM sessions FOR UPDATE").await;

    let others = async {
        sql.blocks(1).await;
        let pair = api.sign_in("bob").await;
        api.refresh(&pair.refresh_token).await.unwrap();
        sql.run("COMMIT").await;
    };
    let (refreshed, ()) = tokio::join!(api.refresh(&held.refresh_token), others);
    refreshed.unwrap();
}

#[tokio::test]
async fn no_reader_passes_an_event_that_has_yet_to_commit() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let authority = stores.authority().start().await;
    let api = authority.admin();
    let subjects = async || {
        let events = api.events_of("issue").await.into_iter();
        Vec::from_iter(events.map(|event| event.subject))
    };
    api.sign_in("before").await;
    let mut sql = stores.sql().await;
    sql.run(
        r#"BEGIN; SELECT countersign_add_events(
            '{1}', ARRAY['[{"kind":"issue","realm":"default","subject":"slow"}]'::bytea], 4102444800000)"#,
    )
    .await;
    api.sign_in("after").await;

    assert_eq!(subjects().await, ["before"]);
    sql.run("COMMIT").await;
    assert_eq!(subjects().await, ["before", "slow", "after"]);
}

#[tokio::test]
async fn the_trail_outlasts_another_programs_locks_and_a_sequence_that_was_left_behind() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let authority = stores.authority().start().await;
    let api = authority.admin();
    api.sign_in("before").await;
    let mut sql = stores.sql().await;
    // As after a cutover by logical replication.
    sql.run("SELECT setval('countersign_events', 0)").await;
    sql.run("SELECT pg_advisory_lock_shared(0, 1), pg_advisory_lock_shared(-5, 1)")
        .await;
    api.sign_in("after").await;

    let events = api.events_of("issue").await.into_iter();
    let subjects = Vec::from_iter(events.map(|event| event.subject));
    assert_eq!(subjects, ["before", "after"]);
}

#[tokio::test]
async fn a_server_whose_default_is_serializable_works() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let setting = "ALTER DATABASE postgres SET default_transaction_isolation = serializable";
    stores.sql().await.run(setting).await;
    let authority = stores.authority().config(CONFIG).start().await;
    sign_in_every_way(&authority.admin(), "ann").await;
}
