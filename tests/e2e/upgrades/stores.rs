//! Stores that a release wrote open whole. Those of each release are kept in `tests/stores`.

use super::*;
use countersign_shared::clock::Clock;
use std::fs;
use std::path::{Path, PathBuf};

/// With the quick ones, every format.
const RSA: &str = "
rs256 = { algorithm = 'RS256' }
jwe-rsa = { format = 'jwe', encryption = 'RSA-OAEP-256' }
[accounts]
enabled = true
";
const EMAIL: &str = "ann@example.com";

fn config() -> String {
    format!("{PROFILES}{RSA}")
}

fn kept() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("stores")
}

/// Puts some of everything into the store. Returns what its users then hold.
async fn fill(authority: &Authority) -> Value {
    let api = authority.admin();
    let describe =
        |pair: pb::TokenPair| json!({"access": pair.access_token, "refresh": pair.refresh_token});
    let (mut live, mut ended) = (json!({}), json!({}));
    for profile in QUICK.iter().chain(&["rs256", "jwe-rsa"]) {
        live[profile] = describe(
            api.refresh(&api.sign_in_with(profile).await.refresh_token)
                .await
                .unwrap(),
        );
        let pair = api.sign_in_with(profile).await;
        api.revoke(Target::Token(pair.refresh_token.clone()))
            .await
            .unwrap();
        ended[profile] = describe(pair);
    }
    ended["signed out everywhere"] = describe(api.sign_in("bob").await);
    api.revoke(Target::Subject("bob".into())).await.unwrap();
    api.disable("mallory").await.unwrap();
    api.rotate_fully("ES256", "").await;
    api.rotate_refresh_key().await.unwrap();
    authority.cli(&["user", "create", EMAIL]).await.success();
    Watcher::open(&api, Watcher::hello(None))
        .await
        .unwrap()
        .catch_up()
        .await;
    json!({
        "time": Clock::system().now(),
        "admin_key": authority.admin_key(),
        "issuer_key": api.key_for("login", Role::Issuer).await,
        "live": live,
        "ended": ended,
    })
}

async fn opens_whole(builder: AuthorityBuilder, held: &Value, place: impl FnOnce(&Authority)) {
    let clock = Clock::frozen(Time(held["time"].as_i64().unwrap()) + SECOND);
    let mut authority = builder.config(config()).clock(&clock).build();
    fs::create_dir(authority.data_dir()).unwrap();
    fs::write(
        authority.admin_key_file(),
        held["admin_key"].as_str().unwrap(),
    )
    .unwrap();
    place(&authority);
    authority.restart().await;
    let (api, sidecar) = (
        authority.admin(),
        Sidecar::builder(&authority).clock(&clock).start().await,
    );

    let tokens =
        |pair: &Value| ["access", "refresh"].map(|kind| pair[kind].as_str().unwrap().to_owned());
    for (profile, pair) in held["live"].as_object().unwrap() {
        let [access, refresh] = tokens(pair);
        assert_eq!(
            (sidecar.verdict(&access).await, api.verdict(&access).await),
            (Ok(()), Ok(())),
            "{profile}"
        );
        let next = api.refresh(&refresh).await.unwrap();
        assert_eq!(
            sidecar.verdict(&next.access_token).await,
            Ok(()),
            "{profile}"
        );
    }
    for (profile, pair) in held["ended"].as_object().unwrap() {
        let [access, refresh] = tokens(pair);
        assert_eq!(
            sidecar.verdict(&access).await,
            Err(Reason::TokenRevoked),
            "{profile}"
        );
        assert_eq!(
            refusal(api.refresh(&refresh).await),
            Reason::TokenRevoked,
            "{profile}"
        );
    }
    assert_eq!(
        refusal(api.issue(login("mallory")).await),
        Reason::SubjectDisabled
    );
    authority
        .api(held["issuer_key"].as_str().unwrap())
        .sign_in("cy")
        .await;
    authority.cli(&["user", "get", EMAIL]).await.success();
    assert_eq!(api.events_of("subject_disabled").await.len(), 1);

    // Its lease still counts, and a new entry still covers its tokens.
    let everyone = Target::Subject("ann".into());
    let response = api.revoke_waiting(everyone, BRIEFLY).await;
    assert!(
        response.pending_verifiers.contains(&"watcher".into()),
        "{response:?}"
    );
    assert!(
        api.entry_at(response.revision).await.tokens_until >= (clock.now() + 15 * MINUTE).seconds()
    );
    for pair in held["live"].as_object().unwrap().values() {
        sidecar
            .comes_to(Err(Reason::TokenRevoked), &tokens(pair)[0])
            .await;
    }
}

async fn sqlite_opens_whole(dir: &Path) {
    let held = serde_json::from_slice(&fs::read(dir.join("sqlite.json")).unwrap()).unwrap();
    let builder = Authority::builder().flag("--master-key-file", dir.join("master.key"));
    let place = |authority: &Authority| {
        fs::copy(
            dir.join("sqlite.db"),
            authority.data_dir().join("countersign.db"),
        )
        .unwrap();
    };
    opens_whole(builder, &held, place).await;
}

async fn postgres_opens_whole(dir: &Path) {
    let Some(postgres) = Postgres::start().await else {
        return;
    };
    Sql::open(&postgres)
        .await
        .run(&fs::read_to_string(dir.join("postgres.sql")).unwrap())
        .await;
    let held = serde_json::from_slice(&fs::read(dir.join("postgres.json")).unwrap()).unwrap();
    let builder = Authority::builder().flag("--master-key-file", dir.join("master.key"));
    opens_whole(
        builder.flag("--database-url", postgres.url()),
        &held,
        |_| (),
    )
    .await;
}

#[tokio::test]
async fn the_kept_stores_of_every_release_open_whole() {
    if let Ok(name) = std::env::var("COUNTERSIGN_TEST_KEEP_STORES") {
        write_stores(&kept().join(name))
            .await
            .expect("the release's programs, and PostgreSQL");
    }
    let releases: Vec<_> = fs::read_dir(kept())
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!releases.is_empty());
    for dir in releases {
        tokio::join!(sqlite_opens_whole(&dir), postgres_opens_whole(&dir));
    }
}

/// Has the latest release write a store of each kind.
async fn write_stores(dir: &Path) -> Option<()> {
    let (release, stores) = (tools::release()?, Stores::postgres().await?);
    fs::create_dir_all(dir).unwrap();
    fs::copy(stores.master_key_file(), dir.join("master.key")).unwrap();
    let on_sqlite = Authority::builder().flag("--master-key-file", stores.master_key_file());
    for (builder, name) in [(on_sqlite, "sqlite"), (stores.authority(), "postgres")] {
        let mut authority = builder.released(&release).config(config()).start().await;
        fs::write(
            dir.join(format!("{name}.json")),
            format!("{:#}\n", fill(&authority).await),
        )
        .unwrap();
        authority.stop().await;
        if name == "sqlite" {
            fs::copy(
                authority.data_dir().join("countersign.db"),
                dir.join("sqlite.db"),
            )
            .unwrap();
        }
    }
    let dump = run(stores.postgres.command("pg_dump").args([
        "--inserts",
        "--no-owner",
        &stores.postgres.url(),
    ]))
    .await;
    // Only psql knows the lines that start with a backslash.
    let is_statement = |line: &&str| !line.is_empty() && !line.starts_with(['\\', '-']);
    let statements: String = dump
        .success()
        .lines()
        .filter(is_statement)
        .map(|line| format!("{line}\n"))
        .collect();
    fs::write(dir.join("postgres.sql"), statements).unwrap();
    Some(())
}
