//! Changing the two secrets that no verifier holds: the master key and the refresh key.

use crate::formats::{PROFILES, QUICK};
use crate::prelude::*;
use countersign_shared::ids;

#[tokio::test]
async fn the_master_key_changes_with_nobody_signed_out() {
    let spare = tempfile::NamedTempFile::new().unwrap();
    let unrelated = || hex::encode(ids::random::<32>());
    let new = unrelated();
    std::fs::write(&spare, &new).unwrap();
    let builder = Authority::builder()
        .config(PROFILES)
        .flag("--fallback-master-key-file", spare.path());
    let mut authority = builder.start().await;
    let master = authority.data_dir().join("master.key");
    let old = std::fs::read_to_string(&master).unwrap();
    let use_keys = |primary: &str, fallback: &str| {
        std::fs::write(&master, primary)
            .and(std::fs::write(&spare, fallback))
            .unwrap();
    };
    let api = authority.admin();
    let pairs = join_all(QUICK.iter().map(|profile| api.sign_in_with(profile))).await;
    // So that there are retired keys of each kind to carry over.
    api.rotate_fully("", "").await;
    api.rotate_refresh_key().await.unwrap();
    authority.stop().await;

    use_keys(&new, &old);
    authority.restart().await;
    authority.kill().await;
    use_keys(&old, &unrelated());
    assert!(
        run(&mut authority.command())
            .await
            .failure()
            .contains("wrong master key")
    );
    use_keys(&new, &unrelated());
    authority.restart().await;

    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    for (pair, profile) in pairs.iter().zip(QUICK) {
        assert_eq!(
            sidecar.verdict(&pair.access_token).await,
            Ok(()),
            "{profile}"
        );
        let next = api.refresh(&pair.refresh_token).await.unwrap();
        assert_eq!(
            sidecar.verdict(&next.access_token).await,
            Ok(()),
            "{profile}"
        );
    }
}

#[tokio::test]
async fn the_refresh_key_changes_with_nobody_signed_out() {
    let clock = frozen_clock();
    let config = format!("{PROFILES}\n[profiles.patient]\nrefresh_ttl = '30d'");
    let authority = Authority::builder()
        .config(config)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let (first, stateless) = (
        api.sign_in("ann").await,
        api.sign_in_with("stateless").await,
    );
    let (second, idle) = (
        api.refresh(&first.refresh_token).await.unwrap(),
        api.sign_in_with("patient").await,
    );

    assert_eq!(api.rotate_refresh_key().await.unwrap(), 2);
    let retried = api.refresh(&first.refresh_token).await.unwrap();
    assert_eq!(
        retried.refresh_token, second.refresh_token,
        "a retry gets the same successor"
    );
    let third = api.refresh(&second.refresh_token).await.unwrap();
    let key_id = |pair: &pb::TokenPair| jwt::decode(&pair.refresh_token["csr_".len()..])[4];
    assert_eq!((key_id(&second), key_id(&third)), (1, 2));
    let moved = api.refresh(&stateless.refresh_token).await.unwrap();
    assert_eq!(
        [&stateless, &moved].map(|pair| super::kid(&pair.refresh_token)),
        ["1", "2"]
    );
    assert_eq!(
        refusal(api.refresh(&first.refresh_token).await),
        Reason::TokenReused
    );

    // A rotation has the schedule looked at, which dates the old key and later destroys it.
    api.rotate_fully("ES256", "").await;
    clock.advance(30 * 1440 * MINUTE - SECOND);
    api.rotate_fully("ES256", "").await;
    assert_eq!(api.verdict(&idle.refresh_token).await, Ok(()));
    clock.advance(2 * MINUTE);
    eventually("the old key to go", async || {
        api.verdict(&idle.refresh_token).await == Err(Reason::InvalidToken)
    })
    .await;
}
