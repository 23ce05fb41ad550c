use crate::formats::PROFILES;
use crate::keys::kid;
use crate::prelude::*;
use sqlx::{ConnectOptions, sqlite::SqliteConnectOptions};
use std::{cell::Cell, collections::HashSet};

#[tokio::test]
async fn seamless_rotation_under_load_gives_no_401_at_any_sidecar() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let (api, link) = (authority.admin(), Proxy::to(authority.grpc()).await);
    let near = Sidecar::start(&authority).await;
    let far = Sidecar::builder(&authority)
        .via([link.url()])
        .flag("--cache-size", "0")
        .start()
        .await;
    // Tokens travel faster than this sidecar's keys do.
    link.delay(Duration::from_millis(100));

    let (rounds, done) = ([const { Cell::new(0) }; 4], Cell::new(false));
    let lanes = ["default", "eddsa", "hs256", "jwe"]
        .into_iter()
        .zip(&rounds)
        .map(async |(profile, rounds)| {
            let (mut connections, mut pair) = (
                [far.connect().await, near.connect().await],
                api.sign_in_with(profile).await,
            );
            let (first, mut kids) = (pair.access_token.clone(), HashSet::new());
            while !done.get() {
                pair = api.refresh(&pair.refresh_token).await.unwrap();
                for connection in &mut connections {
                    assert_eq!(
                        connection.auth(&pair.access_token).await.verdict(),
                        Ok(()),
                        "a new {profile} token"
                    );
                    assert_eq!(
                        connection.auth(&first).await.verdict(),
                        Ok(()),
                        "an old {profile} token"
                    );
                }
                kids.insert(kid(&pair.access_token));
                rounds.set(kids.len());
            }
        });
    tokio::join!(join_all(lanes), async {
        while rounds.iter().any(|kids| kids.get() < 8) {
            api.rotate_fully("", "").await;
        }
        done.set(true);
    });
}

#[tokio::test]
async fn seamless_rotation_under_load_never_fails_a_pyjwt_client_that_caches_the_jwks() {
    let Some(mut python) = tools::python() else {
        return;
    };
    let authority = Authority::builder()
        .config("keys.jwks_max_age = '1s'")
        .start()
        .await;
    python.args([
        "tests/python/caching_client.py",
        "--authority",
        &authority.grpc().to_string(),
    ]);
    python.args([
        "--jwks-url",
        &authority.jwks_url(),
        "--issuer",
        ISSUER,
        "--audience",
        AUDIENCE,
        "--keys",
        "5",
    ]);
    let mut client = Process::spawn(python.arg("--api-key-file").arg(authority.admin_key_file()));
    let api = authority.admin();
    eventually("the client to have seen five keys", async || {
        api.rotate("", "").await.unwrap();
        client.has_exited()
    })
    .await;
    client.finish().await.success();
}

#[tokio::test]
async fn seamless_rotation_an_authority_that_cannot_read_its_store_signs_nothing() {
    let authority = Authority::builder()
        .config("profiles.default.stateless = true")
        .start()
        .await;
    let api = authority.admin();
    // Stateless, so that nothing but the look at the keys needs the store.
    let pair = api.sign_in("ann").await;
    let options = SqliteConnectOptions::new().filename(authority.data_dir().join("countersign.db"));
    let mut store = options.busy_timeout(PATIENCE).connect().await.unwrap();

    sqlx::query("ALTER TABLE state RENAME TO hidden")
        .execute(&mut store)
        .await
        .unwrap();
    // As SQLite's only writer, it knows that its keys are current until a commit fails.
    assert_eq!(
        refusal(api.revoke(Target::Subject("cat".into())).await),
        Reason::Unavailable
    );
    assert_eq!(refusal(api.issue(login("bob")).await), Reason::Unavailable);
    assert_eq!(
        refusal(api.refresh(&pair.refresh_token).await),
        Reason::Unavailable
    );
    let jwks = authority.get("/.well-known/jwks.json").await;
    assert!(
        jwks.body.contains(&kid(&pair.access_token))
            && jwks.header("cache-control").ends_with("max-age=0")
    );

    sqlx::query("ALTER TABLE hidden RENAME TO state")
        .execute(&mut store)
        .await
        .unwrap();
    eventually("it to sign again", async || {
        api.refresh(&pair.refresh_token).await.is_ok()
    })
    .await;
}
