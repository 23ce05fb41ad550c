//! Connections to PostgreSQL that idle, that are dropped without a word, or that wait for one slow
//! read.

use super::*;

#[tokio::test]
async fn connections_that_a_firewall_has_dropped_fail_no_call() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let link = Proxy::to(stores.postgres.address()).await;
    let authority = stores
        .authority_via(&Postgres::url_via(link.address()), None)
        .start()
        .await;
    let api = authority.admin();
    let mut pairs = api.sign_in_many(32).await;
    let mut sql = stores.sql().await;
    for _ in 0..3 {
        // A firewall drops idle connections. One that is cut within a transaction does fail its
        // call.
        let is_quiet =
            async |sql: &mut Sql| sql.count("pg_locks WHERE locktype = 'transactionid'").await == 0;
        eventually("the keys to be published", async || {
            api.key("ES256", "", pb::KeyState::Next).await.is_some()
        })
        .await;
        eventually("no transaction to be open", async || {
            is_quiet(&mut sql).await
        })
        .await;
        link.strand();
        let refreshed = join_all(pairs.iter().map(|pair| api.refresh(&pair.refresh_token))).await;
        pairs = refreshed.into_iter().map(Result::unwrap).collect();
    }
    assert!(!authority.log().contains("the store failed"));
}

#[tokio::test]
async fn idle_connections_are_closed() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let (authority, mut sql) = (stores.authority().start().await, stores.sql().await);
    let api = authority.admin();
    // Holds the readers up, so that each needs a connection of its own.
    sql.run("BEGIN; LOCK TABLE sessions").await;
    tokio::join!(join_all((0..6).map(|_| api.sessions_of("ann"))), async {
        sql.blocks(6).await;
        sql.run("COMMIT").await;
    });
    let readers =
        "pg_stat_activity WHERE application_name = 'countersign' AND query LIKE '%FROM sessions%'";
    assert!(sql.count(readers).await > 1);
    eventually("the idle ones to go", async || {
        sql.count(readers).await == 0
    })
    .await;
}

#[tokio::test]
async fn one_slow_read_fails_alone() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let (link, mut sql) = (
        Proxy::to(stores.postgres.address()).await,
        stores.sql().await,
    );
    let authority = stores.authority_via(&Postgres::url_via(link.address()), None);
    let authority = authority
        .config("audit.routine_retention = '0s'")
        .start()
        .await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    sql.run("BEGIN; LOCK TABLE audit").await;
    // Were the store declared down, finding it up again would take long enough for other calls to
    // meet that.
    link.delay(Duration::from_millis(20));

    let is_over = std::cell::Cell::new(false);
    let slow = async {
        assert_eq!(
            refusal(api.events(Default::default()).await),
            Reason::Unavailable
        );
        join_all((0..6).map(|_| api.sessions_of("ann")))
            .await
            .into_iter()
            .for_each(|listed| drop(listed.unwrap()));
        is_over.set(true);
    };
    let others = join_all((0..8).map(async |_| {
        while !is_over.get() {
            api.sign_in("bob").await;
            assert_eq!(api.verdict(&pair.access_token).await, Ok(()));
            assert_eq!(authority.get("/readyz").await.status, 200);
        }
    }));
    tokio::join!(slow, others);
    eventually("the server to give the read up", async || {
        sql.count("pg_locks WHERE NOT granted AND relation = 'audit'::regclass")
            .await
            == 0
    })
    .await;
}
