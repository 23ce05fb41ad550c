//! Behind PgBouncer in transaction mode.

use super::*;

#[tokio::test]
async fn replicas_find_the_pooler_and_races_end_as_without_it() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let Some(pooler) = PgBouncer::before(&stores.postgres).await else {
        return;
    };
    let replicas = races::race(stores.authority_via(&pooler.url(), None)).await;
    for replica in replicas.iter() {
        assert_says(&replica.log(), "behind a pooler");
        assert!(!replica.log().contains("the store failed"));
    }
}

#[tokio::test]
async fn accounts_work_there_and_no_setting_is_left_for_its_other_clients() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let Some(pooler) = PgBouncer::before(&stores.postgres).await else {
        return;
    };
    let settings = "ALTER DATABASE postgres SET log_statement = 'all'; \
        ALTER DATABASE postgres SET log_parameter_max_length = 0; \
        ALTER DATABASE postgres SET bytea_output = escape";
    stores.sql().await.run(settings).await;
    let url = format!("{}?pgbouncer=true", pooler.url());
    let builder = stores.authority_via(&url, None);
    let authority = builder.config("accounts.enabled = true").start().await;

    let user = json!({"email": "o'hara?@example.com", "password": "a long and unusual phrase", "name": "Ó"});
    for route in ["/register", "/login"] {
        let reply = crate::audit::account(&authority, route, "", user.clone()).await;
        assert!(reply.status < 300, "{reply:?}");
    }
    let log = stores.postgres.log();
    assert_says(&log, "INSERT INTO countersign_users");
    for unwanted in [
        &hex::encode("$argon2"),
        "sqlx_s_",
        "SET statement_timeout",
        "LISTEN",
    ] {
        assert!(!log.contains(unwanted), "{unwanted}");
    }
}

#[tokio::test]
async fn a_pooler_that_is_put_in_later_is_noticed() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let Some(pooler) = PgBouncer::before(&stores.postgres).await else {
        return;
    };
    let link = Proxy::to(stores.postgres.address()).await;
    let url = Postgres::url_via(link.address());
    let authority = stores.authority_via(&url, None).start().await;
    assert!(!authority.log().contains("behind a pooler"));

    link.redirect(pooler.address());
    link.cut();
    link.heal();
    let api = authority.admin();
    eventually("the pooler to be noticed", async || {
        join_all((0..8).map(|_| api.sessions_of("ann"))).await;
        authority.log().contains("behind a pooler")
    })
    .await;
    api.sign_in_once_back("ann").await;
}
