//! `--state-dir`: a dead sidecar's lease ends at once, and a living one's never does.

use super::*;
use std::path::Path;
use tempfile::TempDir;

fn keeping_state(authority: &Authority, dir: &Path) -> SidecarBuilder {
    Sidecar::builder(authority)
        .flag("--name", "web-1")
        .flag("--state-dir", dir)
}

#[tokio::test]
async fn the_next_run_ends_a_killed_ones_lease_even_after_runs_that_never_connected() {
    let (authority, dir) = (Authority::start().await, TempDir::new().unwrap());
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let mut sidecar = keeping_state(&authority, &dir.path().join("new"))
        .via([link.url()])
        .start()
        .await;
    let token = api.sign_in("ann").await.access_token;
    sidecar.kill().await;
    assert_eq!(pending(&api).await, ["web-1"]);

    link.cut();
    for _ in 0..2 {
        sidecar.respawn().await;
        sidecar.kill().await;
    }
    link.heal();
    sidecar.respawn().await;
    // The first lease would last five minutes, far longer than this waits.
    api.revoke_confirmed(Target::Token(token.clone())).await;
    sidecar.comes_to(Err(Reason::TokenRevoked), &token).await;
    assert_eq!(api.verifiers().await.unwrap().verifiers.len(), 1);
}

#[tokio::test]
async fn a_copied_directory_or_a_namesake_ends_no_living_sidecars_lease() {
    let (authority, dir) = (Authority::start().await, TempDir::new().unwrap());
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let [original, copy, fresh] = ["original", "copy", "fresh"].map(|name| dir.path().join(name));
    let living = keeping_state(&authority, &original)
        .via([link.url()])
        .start()
        .await;
    let token = api.sign_in("ann").await.access_token;
    link.black_hole();

    let second = run(&mut keeping_state(&authority, &original).build().command()).await;
    assert_says(&second.failure(), "another sidecar is using it");
    run(command("cp").arg("-a").args([&original, &copy]))
        .await
        .success();
    // Twice, since the second run trusts what the first has written.
    for dir in [&copy, &copy, &fresh] {
        keeping_state(&authority, dir).start().await.stop().await;
    }
    // A directory that is emptied under a living sidecar has a new lock.
    std::fs::remove_file(original.join("lock")).unwrap();
    std::fs::copy(copy.join("lock"), original.join("lock")).unwrap();
    keeping_state(&authority, &original)
        .start()
        .await
        .stop()
        .await;

    assert_eq!(pending(&api).await, ["web-1"]);
    assert_eq!(living.verdict(&token).await, Ok(()));
}

#[tokio::test]
async fn a_record_from_another_boot_or_a_damaged_one_ends_nothing_and_stops_no_start() {
    let (authority, dir) = (Authority::start().await, TempDir::new().unwrap());
    let (api, file) = (authority.admin(), dir.path().join("lock"));
    keeping_state(&authority, dir.path())
        .start()
        .await
        .kill()
        .await;
    // As on a clone of the machine's disk, where the device and the inode are the same.
    let mut record: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    record["file"]["boot"] = "another".into();
    for text in [record.to_string().as_bytes(), b"\xff\0junk"] {
        std::fs::write(&file, text).unwrap();
        keeping_state(&authority, dir.path())
            .start()
            .await
            .stop()
            .await;
        assert_eq!(pending(&api).await, ["web-1"]);
    }
}

#[tokio::test]
async fn one_client_cannot_end_anothers_lease() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let victim = Watcher::hello(None);
    Watcher::open(&api, victim.clone())
        .await
        .unwrap()
        .catch_up()
        .await;
    let other = authority.api(&api.key_for("other", Role::Verifier).await);
    let hello = pb::Hello {
        dead_process_ids: vec![victim.process_id],
        ..Watcher::hello(None)
    };
    Watcher::open(&other, hello.clone()).await.unwrap();
    assert_eq!(pending(&api).await, ["watcher"]);

    let too_many = pb::Hello {
        dead_process_ids: vec![vec![1; 16]; 257],
        ..Watcher::hello(None)
    };
    assert_eq!(
        refusal(Watcher::open(&api, too_many).await),
        Reason::InvalidArgument
    );
    Watcher::open(&api, hello).await.unwrap();
    api.revoke_confirmed(somebody()).await;
}
