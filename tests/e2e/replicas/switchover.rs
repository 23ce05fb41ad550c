//! PostgreSQL's primary moves. Nothing may be read from the server that it has left.

use super::*;

/// Longer than any test: the standby learns of nothing.
const LAG: Duration = Duration::from_secs(3600);
const OURS: &str = "pg_stat_activity WHERE application_name = 'countersign'";

/// Reads from many connections at once, so that the replica keeps them all.
async fn fill_the_pool(api: &Api) {
    join_all((0..32).map(|_| api.sessions_of("nobody"))).await;
}

/// The main job, with each read that it rests on.
async fn revocation_holds(api: &Api, sidecar: &Sidecar) {
    let pair = api.sign_in_once_back("ann").await;
    sidecar.comes_to(Ok(()), &pair.access_token).await;
    api.revoke_confirmed(session_of(&pair)).await;
    assert_eq!(
        sidecar.verdict(&pair.access_token).await,
        Err(Reason::TokenRevoked)
    );
    for verdict in join_all((0..32).map(|_| api.verdict(&pair.access_token))).await {
        assert_eq!(verdict, Err(Reason::TokenRevoked));
    }
    assert_eq!(
        refusal(api.refresh(&pair.refresh_token).await),
        Reason::TokenRevoked
    );
}

#[tokio::test]
async fn while_the_name_leads_to_a_standby_nothing_is_read_and_then_all_connections_move() {
    let Some(mut stores) = Stores::postgres().await else {
        return;
    };
    let (mut standby, name) = (
        stores.postgres.standby(LAG).await,
        Proxy::to(stores.postgres.address()).await,
    );
    let authority = stores
        .authority_via(&Postgres::url_via(name.address()), None)
        .start()
        .await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let pair = api.sign_in("bob").await;
    fill_the_pool(&api).await;

    switch_over(&mut stores.postgres, &mut standby, LAG).await;
    authority.logs("it is a standby").await;
    for outcome in join_all((0..32).map(|_| api.introspect(&pair.access_token))).await {
        assert_eq!(refusal(outcome), Reason::Unavailable);
    }
    authority.unready_for("PostgreSQL").await;

    name.redirect(stores.postgres.address());
    authority.ready().await;
    revocation_holds(&api, &sidecar).await;
    api.refresh(&pair.refresh_token).await.unwrap();
}

#[tokio::test]
async fn of_several_hosts_the_primary_is_found_wherever_it_is_listed() {
    let Some(mut stores) = Stores::postgres().await else {
        return;
    };
    let (mut standby, closed) = (stores.postgres.standby(LAG).await, Port::claim());
    let only_standby = stores.authority_via(&standby.url(), None).build();
    assert_says(&only_standby.refusal_to_start().await, "it is a standby");

    let url = Postgres::url_of_several(&[
        closed.address(),
        standby.address(),
        stores.postgres.address(),
    ]);
    let authority = stores
        .authority_via(&format!("{url}?target_session_attrs=read-write"), None)
        .start()
        .await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    for _ in 0..2 {
        revocation_holds(&api, &sidecar).await;
        switch_over(&mut stores.postgres, &mut standby, LAG).await;
        authority.ready().await;
    }
    revocation_holds(&api, &sidecar).await;
}

/// A standby that has every commit so far, promoted behind its primary's back.
async fn usurp(stores: &Stores) -> Postgres {
    let mut standby = stores.postgres.standby(Duration::ZERO).await;
    standby.promote().await;
    standby
}

#[tokio::test]
async fn a_primary_that_was_replaced_but_still_runs_is_left_and_never_gone_back_to() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let name = Proxy::to(stores.postgres.address()).await;
    let authority = stores
        .authority_via(&Postgres::url_via(name.address()), None)
        .start()
        .await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    let mut new = usurp(&stores).await;
    // Listed first and writable, the old one is still passed over.
    let both = Postgres::url_of_several(&[stores.postgres.address(), new.address()]);
    let other = stores.authority_via(&both, None).start().await;
    other
        .api(&authority.admin_key())
        .revoke(session_of(&pair))
        .await
        .unwrap();
    assert_eq!(Sql::open(&new).await.count("sessions").await, 0);
    drop(other);

    fill_the_pool(&api).await;
    name.redirect(new.address());
    authority.logs("primary has moved").await;
    for verdict in join_all((0..32).map(|_| api.verdict(&pair.access_token))).await {
        assert_eq!(verdict, Err(Reason::TokenRevoked));
    }
    api.sign_in_once_back("bob").await;
    assert_eq!(Sql::open(&new).await.count("sessions").await, 1);
    let mut old = stores.sql().await;
    eventually("every connection to leave", async || {
        old.count(OURS).await == 0
    })
    .await;

    name.redirect(stores.postgres.address());
    new.crash();
    authority.logs("has replaced it").await;
    assert_eq!(
        refusal(api.introspect(&pair.access_token).await),
        Reason::Unavailable
    );
}

#[tokio::test]
async fn a_promotion_at_another_listed_host_is_found_while_the_old_primary_still_answers() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let mut standby = stores.postgres.standby(Duration::ZERO).await;
    let both = Postgres::url_of_several(&[stores.postgres.address(), standby.address()]);
    let authority = stores.authority_via(&both, None).start().await;
    let mut new = Sql::open(&standby).await;
    eventually("the standby to have the tables", async || {
        new.count("pg_tables WHERE tablename = 'log'").await > 0
    })
    .await;
    eventually("the standby to have the keys", async || {
        new.count("records").await > 0
    })
    .await;

    standby.promote().await;
    authority.logs("primary has moved").await;
    authority.admin().sign_in_once_back("ann").await;
    assert_eq!(
        (
            new.count("sessions").await,
            stores.sql().await.count("sessions").await
        ),
        (1, 0)
    );
}

#[tokio::test]
async fn a_primary_whose_synchronous_standby_was_promoted_answers_no_read() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let (mut standby, mut sql) = (
        stores.postgres.standby(Duration::ZERO).await,
        stores.sql().await,
    );
    sql.run("ALTER SYSTEM SET synchronous_standby_names = '*'")
        .await;
    sql.run("SELECT pg_reload_conf()").await;
    eventually("a synchronous standby", async || {
        sql.count("pg_stat_replication WHERE sync_state = 'sync'")
            .await
            > 0
    })
    .await;
    let stale = stores.authority().start().await;
    let pair = stale.admin().sign_in("ann").await;
    assert_eq!(stale.admin().verdict(&pair.access_token).await, Ok(()));

    standby.promote().await;
    let current = stores.authority_via(&standby.url(), None).start().await;
    current
        .api(&stale.admin_key())
        .revoke_confirmed(session_of(&pair))
        .await;
    assert_eq!(
        refusal(stale.admin().introspect(&pair.access_token).await),
        Reason::Unavailable
    );
    stale.unready_for("PostgreSQL").await;
    // A read and a write, however often they have been tried.
    assert!(
        sql.count(&format!("{OURS} AND wait_event = 'SyncRep'"))
            .await
            <= 2
    );
}

/// As when a pooler changes the server behind a connection, or a managed database fences its old
/// primary.
#[tokio::test]
async fn a_server_that_turns_read_only_under_open_connections_is_no_longer_read() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let (authority, mut sql) = (stores.authority().start().await, stores.sql().await);
    let api = authority.admin();
    fill_the_pool(&api).await;
    sql.run("ALTER SYSTEM SET default_transaction_read_only = on")
        .await;
    sql.run("SELECT pg_reload_conf()").await;
    eventually("the setting", async || {
        sql.count("pg_settings WHERE name = 'transaction_read_only' AND setting = 'on'")
            .await
            > 0
    })
    .await;
    // This call reads no head, and finds no row.
    assert_eq!(
        refusal(api.sessions_of("nobody").await),
        Reason::Unavailable
    );
    authority.unready_for("PostgreSQL").await;
}
