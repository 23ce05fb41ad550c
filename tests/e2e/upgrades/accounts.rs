//! Accounts that a release kept as records are whole in their tables.

use super::*;

const ANN: &str = "ann@example.com";
const PASSWORD: &str = "plum-orbit-ladder-93";
const NAME: &str = "山田 O'Neil";

async fn say(authority: &Authority, line: &str) -> String {
    authority
        .cli(&line.split(' ').collect::<Vec<_>>())
        .await
        .success()
}

async fn post(authority: &Authority, route: &str, email: &str) -> u16 {
    let mut web =
        http::Connection::open(&countersign_shared::listen::Address::Tcp(authority.http())).await;
    let body = json!({"email": email, "password": PASSWORD, "name": NAME});
    web.send(
        "POST",
        &format!("/api/auth/{route}"),
        &[],
        &body.to_string(),
    )
    .await
    .status
}

async fn everything(authority: &Authority) -> String {
    let mut all = String::new();
    for line in [
        "user export -",
        "user list --json",
        "organization list --json",
        "organization members acme --json",
    ] {
        all += &say(authority, line).await;
    }
    all
}

/// Returns the upgraded authority.
async fn upgrade(builder: AuthorityBuilder) -> Option<Authority> {
    let mut authority = builder
        .released(&tools::release()?)
        .config("accounts.enabled = true")
        .start()
        .await;
    assert_eq!(post(&authority, "register", ANN).await, 200);
    // More than the migration reads at once.
    let rows: String = (0..600)
        .map(|n| format!("xé{n},{n}@example.com,{}\n", n == 7))
        .collect();
    let file = authority.write("users.csv", format!("id,email,disabled\n{rows}"));
    say(&authority, &format!("user import {}", file.display())).await;
    for line in [
        "create acme",
        "create shop",
        "set-member acme ann@example.com --role owner",
        "set-member acme xé1",
        "set-member shop xé1",
    ] {
        say(&authority, &format!("organization {line}")).await;
    }
    let before = everything(&authority).await;
    assert_says(&before, NAME);

    authority.stop().await;
    authority.upgrade();
    authority.restart().await;
    assert_eq!(everything(&authority).await, before);
    assert_eq!(post(&authority, "login", ANN).await, 200);
    assert_eq!(post(&authority, "register", ANN).await, 409);
    assert_eq!(post(&authority, "register", "zoë@grün.example").await, 200);
    say(&authority, "organization delete shop").await;
    say(&authority, "user delete xé2").await;
    Some(authority)
}

#[tokio::test]
async fn on_sqlite_and_then_moved_to_postgres() {
    let Some(postgres) = Postgres::start().await else {
        return;
    };
    let Some(mut authority) = upgrade(Authority::builder()).await else {
        return;
    };
    assert!(
        authority.rows("records").await < 10,
        "the old records are gone"
    );
    let before = everything(&authority).await;
    authority.stop().await;

    let mut migrate = authority_command();
    migrate
        .args(["migrate", "--database-url", &postgres.url(), "--data-dir"])
        .arg(authority.data_dir());
    run(&mut migrate).await.success();
    authority.set_flags(&["--database-url", &postgres.url()]);
    authority.restart().await;
    assert_eq!(everything(&authority).await, before);
}

#[tokio::test]
async fn on_postgres_where_an_operator_can_read_them() {
    let Some(postgres) = Postgres::start().await else {
        return;
    };
    let Some(_authority) =
        upgrade(Authority::builder().flag("--database-url", postgres.url())).await
    else {
        return;
    };
    let owners = "countersign_users JOIN countersign_memberships ON user_id = id WHERE role = 'owner' AND name LIKE '山田%'";
    assert_eq!(Sql::open(&postgres).await.count(owners).await, 1);
}

#[tokio::test]
async fn on_postgres_in_an_encoding_that_lacks_their_letters() {
    let Some(postgres) = Postgres::start().await else {
        return;
    };
    for encoding in ["latin1", "euc_kr"] {
        let create =
            format!("CREATE DATABASE {encoding} ENCODING {encoding} LOCALE 'C' TEMPLATE template0");
        Sql::open(&postgres).await.run(&create).await;
        let url = format!("{}?dbname={encoding}", postgres.url());
        let Some(authority) = upgrade(Authority::builder().flag("--database-url", url)).await
        else {
            return;
        };
        assert_says(&say(&authority, "user get zoë@grün.example").await, NAME);
    }
}
