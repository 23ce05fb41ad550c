//! Service clients and their API keys.

use crate::prelude::*;
use tonic::Status;

async fn rotate(
    api: &Api,
    name: &str,
    overlap: i64,
) -> Result<pb::RotateClientKeyResponse, Status> {
    let request = pb::RotateClientKeyRequest {
        name: name.into(),
        overlap: seconds(overlap),
        ..Default::default()
    };
    Ok(api.clients().rotate_client_key(request).await?.into_inner())
}

async fn delete(api: &Api, name: &str) -> Result<(), Status> {
    api.clients()
        .delete_client(pb::DeleteClientRequest { name: name.into() })
        .await
        .map(drop)
}

#[tokio::test]
async fn an_old_key_works_until_its_overlap_ends_and_the_new_one_keeps_its_sessions() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let old = authority.api(&authority.admin().key_for("web", Role::Issuer).await);
    let rotated = rotate(&authority.admin(), "web", 60).await.unwrap();
    assert_eq!(
        rotated.client.unwrap().overlap_ends_at,
        Some((clock.now() + MINUTE).into())
    );

    clock.advance(59 * SECOND);
    let pair = old.sign_in("ann").await;
    clock.advance(SECOND);
    assert_eq!(refusal(old.issue(login("ann")).await), Reason::Unauthorized);
    authority
        .api(&rotated.api_key)
        .refresh(&pair.refresh_token)
        .await
        .unwrap();
}

#[tokio::test]
async fn a_rotation_with_no_overlap_ends_every_older_key_and_its_streams() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let first = admin.key_for("edge", Role::Verifier).await;
    let second = rotate(&admin, "edge", 3600).await.unwrap().api_key;
    let mut watcher = Watcher::open(&authority.api(&first), Watcher::hello(None))
        .await
        .unwrap();

    rotate(&admin, "edge", 0).await.unwrap();
    for key in [first, second] {
        assert_eq!(
            refusal(authority.api(&key).introspect("any").await),
            Reason::Unauthorized
        );
    }
    assert_eq!(Reason::of(&watcher.end().await), Some(Reason::Unauthorized));
}

#[tokio::test]
async fn deleting_a_client_ends_its_streams_and_its_sidecar_goes_stale() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let key = admin.key_for("edge", Role::Verifier).await;
    let mut watcher = Watcher::open(&authority.api(&key), Watcher::hello(None))
        .await
        .unwrap();
    let sidecar = Sidecar::builder(&authority)
        .key(&key)
        .flag("--max-staleness", "1s")
        .start()
        .await;

    delete(&admin, "edge").await.unwrap();
    assert_eq!(Reason::of(&watcher.end().await), Some(Reason::Unauthorized));
    eventually("/readyz to blame the key", async || {
        sidecar.get("/readyz").await.body.contains("UNAUTHORIZED")
    })
    .await;

    // It recovers with no restart, since it reads the file again at each attempt.
    sidecar.write("api.key", admin.key_for("edge", Role::Verifier).await);
    sidecar.ready().await;
    assert_eq!(
        refusal(authority.api(&key).introspect("any").await),
        Reason::Unauthorized
    );
}

#[tokio::test]
async fn a_deleted_clients_tokens_live_on_but_a_namesake_cannot_refresh_outside_its_audiences() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let pair = authority
        .api(&admin.key_for("web", Role::Issuer).await)
        .sign_in("ann")
        .await;
    delete(&admin, "web").await.unwrap();

    let namesake = authority.api(
        &admin
            .create_client("web", Role::Issuer, "", &["other"])
            .await
            .unwrap(),
    );
    assert_eq!(
        refusal(namesake.refresh(&pair.refresh_token).await),
        Reason::Forbidden
    );
    assert_eq!(admin.verdict(&pair.access_token).await, Ok(()));
}

#[tokio::test]
async fn the_last_full_admin_cannot_be_deleted() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    admin.key_for("local-admin", Role::Admin).await;
    assert_eq!(
        refusal(delete(&admin, "admin").await),
        Reason::FailedPrecondition
    );

    let heir = authority.api(
        &admin
            .create_client("heir", Role::Admin, "*", &["*"])
            .await
            .unwrap(),
    );
    delete(&heir, "admin").await.unwrap();
    assert_eq!(
        refusal(delete(&heir, "heir").await),
        Reason::FailedPrecondition
    );
}

#[tokio::test]
async fn one_of_several_racing_calls_gets_a_name() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let results =
        join_all((0..8).map(|_| admin.create_client("web", Role::Issuer, "", &[AUDIENCE]))).await;
    let (won, lost): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);

    assert_eq!(
        lost.into_iter().map(refusal).collect::<Vec<_>>(),
        [Reason::AlreadyExists; 7]
    );
    authority.api(won[0].as_ref().unwrap()).sign_in("ann").await;
}

#[tokio::test]
async fn bad_requests_about_clients_are_refused() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    for (name, role, audiences) in [
        ("", Role::Issuer, &["api"] as &[_]),
        ("two words", Role::Issuer, &["api"]),
        ("web", Role::Unspecified, &["api"]),
        ("web", Role::Issuer, &[]),
    ] {
        assert_eq!(
            refusal(admin.create_client(name, role, "", audiences).await),
            Reason::InvalidArgument
        );
    }
    assert_eq!(
        refusal(rotate(&admin, "admin", 91 * 86_400).await),
        Reason::InvalidArgument
    );
    assert_eq!(refusal(rotate(&admin, "nobody", 0).await), Reason::NotFound);
    assert_eq!(refusal(delete(&admin, "nobody").await), Reason::NotFound);
}
