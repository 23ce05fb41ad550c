//! Ways out of dead ends: a lost admin key, a leaked refresh key, a full Redis, a restore.

use crate::prelude::*;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

async fn recover(store: &[&str], out: &Path, more: &[&str]) -> Output {
    run(authority_command()
        .arg("recover-admin")
        .args(store)
        .arg("--out")
        .arg(out)
        .args(more))
    .await
}

fn key_in(file: &Path) -> String {
    assert_eq!(std::fs::metadata(file).unwrap().mode() & 0o777, 0o600);
    std::fs::read_to_string(file).unwrap().trim().into()
}

#[tokio::test]
async fn a_lost_admin_key_is_replaced_by_whoever_has_the_store_and_the_master_key() {
    let mut authority = Authority::start().await;
    let (lost, pair) = (
        authority.admin_key(),
        authority.admin().sign_in("ann").await,
    );
    authority.admin().key_for("login", Role::Issuer).await;
    let (data_dir, out) = (authority.data_dir(), authority.dir().join("new.key"));
    let store = ["--data-dir", data_dir.to_str().unwrap()];
    assert_says(
        &recover(&store, &out, &[]).await.failure(),
        "stop the authority first",
    );
    authority.stop().await;

    let wrong = authority.write("wrong.key", "ab".repeat(32));
    for (flags, words) in [
        (
            ["--master-key-file", wrong.to_str().unwrap()],
            "wrong master key",
        ),
        (["--name", "login"], "may not do everything"),
    ] {
        assert_says(&recover(&store, &out, &flags).await.failure(), words);
        assert!(!out.exists());
    }
    assert_says(&recover(&store, &wrong, &[]).await.failure(), "exists");
    let printed = recover(&store, &out, &[]).await.success();
    assert!(!printed.contains(&key_in(&out)));

    authority.restart().await;
    let api = authority.api(&key_in(&out));
    api.refresh(&pair.refresh_token).await.unwrap();
    assert_eq!(
        refusal(authority.api(&lost).issue(login("ann")).await),
        Reason::Unauthorized
    );
    let [event] = &api.events_of("admin_recovered").await[..] else {
        panic!("not one event")
    };
    assert_eq!(event.target, "admin");
}

#[tokio::test]
async fn on_postgres_an_admin_is_recovered_while_the_replicas_run() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let authority = stores.authority().start().await;
    let (url, out) = (stores.postgres.url(), authority.dir().join("new.key"));
    assert_says(
        &recover(&["--database-url", &url], &out, &[])
            .await
            .failure(),
        "--master-key-file",
    );
    let more = [
        "--master-key-file",
        stores.master_key_file().to_str().unwrap(),
        "--name",
        "rescue",
    ];
    recover(&["--database-url", &url], &out, &more)
        .await
        .success();
    assert!(!authority.api(&key_in(&out)).all_keys().await.is_empty());
    authority.admin().sign_in("ann").await;
}

#[tokio::test]
async fn a_revoked_refresh_key_ends_its_sessions_and_no_others() {
    let config = "[profiles]\nstateless.stateless = true\nsingle = { max_sessions = 1, on_limit = 'reject' }";
    let authority = Authority::builder().config(config).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let (single, stateless) = (
        api.sign_in_with("single").await,
        api.sign_in_with("stateless").await,
    );
    let moved = api.sign_in("bob").await;
    assert_eq!(api.rotate_refresh_key().await.unwrap(), 2);
    let moved = api.refresh(&moved.refresh_token).await.unwrap();

    let revoke = async |which| {
        let printed = authority
            .cli(&[
                "key",
                "revoke-refresh",
                which,
                "--reason",
                "leaked",
                "--json",
            ])
            .await
            .success();
        serde_json::from_str::<Value>(&printed).unwrap()
    };
    assert_eq!(
        revoke("1").await,
        json!({"revoked_key_ids": [1], "key_id": 2})
    );
    assert_eq!(
        revoke("1").await,
        json!({"revoked_key_ids": [], "key_id": 2})
    );
    assert_says(
        &authority
            .cli(&["key", "revoke-refresh", "3"])
            .await
            .failure(),
        "the newest is 2",
    );
    for pair in [&single, &stateless] {
        assert_says(
            api.refresh(&pair.refresh_token)
                .await
                .unwrap_err()
                .message(),
            "its key was revoked",
        );
    }
    let moved = api.refresh(&moved.refresh_token).await.unwrap();

    // The session that cannot go on neither is listed nor keeps its user out.
    assert!(api.sessions_of("ann").await.unwrap().is_empty());
    api.sign_in_with("single").await;
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &single.access_token)
        .await;

    assert_eq!(
        revoke("--all").await,
        json!({"revoked_key_ids": [2], "key_id": 3})
    );
    assert_eq!(
        refusal(api.refresh(&moved.refresh_token).await),
        Reason::InvalidToken
    );
    api.refresh(&api.sign_in("bob").await.refresh_token)
        .await
        .unwrap();
    assert_eq!(api.events_of("refresh_key_revoked").await.len(), 2);
}

#[tokio::test]
async fn a_redis_that_is_out_of_memory_is_reported_and_is_still_read() {
    let Some(redis) = Redis::start().await else {
        return;
    };
    let mut authority = Authority::builder()
        .flag("--redis-url", redis.url())
        .metered()
        .start()
        .await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    ask_redis::<()>(&redis.url(), "CONFIG SET maxmemory 1")
        .await
        .unwrap();

    authority.unready_for("Redis is out of memory").await;
    assert_eq!(
        authority
            .scrape()
            .await
            .get("countersign_store_up", &[("store", "Redis")]),
        0.0
    );
    assert_says(
        api.issue(login("bob")).await.unwrap_err().message(),
        "UNAVAILABLE: Redis is out of memory",
    );
    assert_eq!(api.sessions_of("ann").await.unwrap().len(), 1);
    authority.stop().await;
    authority.respawn().await;
    authority.unready_for("Redis is out of memory").await;
    let api = authority.admin();
    api.revoke_confirmed(Target::SessionId(pair.session_id))
        .await;

    ask_redis::<()>(&redis.url(), "CONFIG SET maxmemory 0")
        .await
        .unwrap();
    authority.ready().await;
    api.sign_in("bob").await;
}

#[tokio::test]
async fn a_restore_leaves_the_store_with_its_owner_and_status_says_until_when_nothing_is_confirmed()
{
    let mut authority = Authority::builder().metered().start().await;
    assert!(
        !authority
            .cli(&["status"])
            .await
            .success()
            .contains("No revocation")
    );
    let (data_dir, backup) = (authority.data_dir(), authority.dir().join("backup.db"));
    run(authority_command()
        .arg("backup")
        .arg("--data-dir")
        .arg(&data_dir)
        .arg("--out")
        .arg(&backup))
    .await
    .success();
    authority.stop().await;

    // A new machine: the service's user has only an empty directory. Only root can make it another
    // user's.
    for name in ["countersign.db", "lock"] {
        std::fs::remove_file(data_dir.join(name)).unwrap();
    }
    if std::fs::metadata(&data_dir).unwrap().uid() == 0 {
        chown(&data_dir, Some(65_534), Some(65_534)).unwrap();
    }
    let restore = run(authority_command()
        .arg("restore")
        .arg("--data-dir")
        .arg(&data_dir)
        .arg("--from")
        .arg(&backup))
    .await;
    let printed = restore.success();
    let owner = |path: &Path| {
        std::fs::metadata(path)
            .map(|about| (about.uid(), about.gid()))
            .unwrap()
    };
    for name in ["countersign.db", "lock"] {
        assert_eq!(owner(&data_dir.join(name)), owner(&data_dir), "{name}");
    }

    authority.restart().await;
    let until = printed
        .rsplit_once("before ")
        .unwrap()
        .1
        .trim()
        .trim_end_matches('.');
    assert_says(
        &authority.cli(&["status"]).await.success(),
        &format!("No revocation is confirmed, and no key rotated, until {until}"),
    );
    assert!(
        authority
            .scrape()
            .await
            .get("countersign_unconfirmed_seconds", &[])
            > 600.0
    );
    let response = authority
        .admin()
        .revoke_waiting(Target::Subject("ann".into()), BRIEFLY)
        .await;
    assert_eq!(Time::from(response.certain_at.unwrap()).to_string(), until);
}
