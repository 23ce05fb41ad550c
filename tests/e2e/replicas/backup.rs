//! `countersign backup` and `restore`, on SQLite.

use super::*;
use std::{cell::Cell, cell::RefCell, fs, os::unix::fs::PermissionsExt};

async fn back_up(authority: &Authority, file: &str) -> Output {
    countersign(&[
        "backup",
        "--data-dir",
        &text(authority.data_dir()),
        "--out",
        file,
    ])
    .await
}

async fn restore(authority: &Authority, file: &str) -> Output {
    countersign(&[
        "restore",
        "--data-dir",
        &text(authority.data_dir()),
        "--from",
        file,
    ])
    .await
}

#[tokio::test]
async fn a_backup_taken_under_load_restores_all_that_was_acknowledged_before_it() {
    let mut authority = Authority::start().await;
    let (api, file) = (authority.admin(), text(authority.dir().join("backup.db")));
    let (revoked, revoked_later) = (api.sign_in("ann").await, api.sign_in("bob").await);
    api.revoke(session_of(&revoked)).await.unwrap();
    let (pairs, is_done) = (RefCell::new(Vec::new()), Cell::new(false));
    let load = async |_| {
        while !is_done.get() {
            let pair = api.sign_in("eve").await;
            pairs.borrow_mut().push(pair);
        }
    };
    let (_, before) = tokio::join!(join_all((0..4).map(load)), async {
        eventually("some logins", async || pairs.borrow().len() >= 50).await;
        let before = pairs.borrow().clone();
        back_up(&authority, &file).await.success();
        is_done.set(true);
        before
    });
    assert_eq!(
        fs::metadata(&file).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert_says(&back_up(&authority, &file).await.failure(), "exists");

    let sidecar = Sidecar::start(&authority).await;
    let lost = api.revoke_confirmed(session_of(&revoked_later)).await;
    let unsaved = api.sign_in("dan").await;
    assert_says(
        &restore(&authority, &file).await.failure(),
        "stop the authority first",
    );
    // Killed, it leaves a write-ahead log that belongs to the store being replaced.
    authority.kill().await;
    assert_says(
        &restore(&authority, &file).await.success(),
        "before-restore",
    );
    authority.restart().await;

    let api = authority.admin();
    join_all(
        before
            .iter()
            .map(async |pair| api.refresh(&pair.refresh_token).await.unwrap()),
    )
    .await;
    assert_eq!(
        api.verdict(&revoked.access_token).await,
        Err(Reason::TokenRevoked)
    );
    assert_eq!(
        refusal(api.refresh(&unsaved.refresh_token).await),
        Reason::SessionExpired
    );
    assert!(revoke_unconfirmed(&api).await > lost);
    api.revoke(Target::Subject("dan".into())).await.unwrap();
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &unsaved.access_token)
        .await;
    assert_eq!(
        sidecar.verdict(&revoked_later.access_token).await,
        Err(Reason::TokenRevoked)
    );
}

#[tokio::test]
async fn a_backup_restores_on_a_new_machine_and_confirms_again_once_lost_leases_have_run_out() {
    let config = "max_verifier_staleness = '1s'";
    let old = Authority::builder().config(config).start().await;
    let (pair, file) = (
        old.admin().sign_in("ann").await,
        text(old.dir().join("backup.db")),
    );
    back_up(&old, &file).await.success();

    let mut new = Authority::builder().config(config).build();
    restore(&new, &file).await.success();
    assert_says(&new.refusal_to_start().await, "the master key is missing");
    fs::copy(
        old.data_dir().join("master.key"),
        new.data_dir().join("master.key"),
    )
    .unwrap();
    new.restart().await;
    let api = new.api(&old.admin_key());
    api.refresh(&pair.refresh_token).await.unwrap();
    api.revoke_confirmed(session_of(&pair)).await;
}

#[tokio::test]
async fn a_bad_backup_is_refused_and_leaves_the_store_as_it_was() {
    let mut authority = Authority::start().await;
    let file = text(authority.dir().join("backup.db"));
    let pairs = authority.admin().sign_in_many(50).await;
    back_up(&authority, &file).await.success();
    authority.stop().await;

    let good = fs::read(&file).unwrap();
    let mut damaged = good.clone();
    damaged[good.len() / 2..].fill(0xff);
    let files = || fs::read_dir(authority.data_dir()).unwrap().count();
    let before = files();
    for (name, bytes) in [
        ("empty", &[][..]),
        ("text", b"no database"),
        ("short", &good[..good.len() / 2]),
        ("damaged", &damaged),
    ] {
        assert_says(
            &restore(&authority, &text(authority.write(name, bytes)))
                .await
                .failure(),
            "cannot restore",
        );
    }
    assert_says(
        &restore(&authority, &format!("{file}.missing"))
            .await
            .failure(),
        "cannot restore",
    );
    assert_eq!(files(), before);
    assert_says(
        &back_up(&Authority::builder().build(), &format!("{file}.2"))
            .await
            .failure(),
        "--data-dir",
    );

    authority.restart().await;
    authority
        .admin()
        .refresh(&pairs[0].refresh_token)
        .await
        .unwrap();
    authority
        .admin()
        .revoke_confirmed(session_of(&pairs[0]))
        .await;
}
