//! A store that is down, whether it refuses connections or swallows them.

use super::*;
use pb::watch_request::Message as Request;
use pb::watch_response::Message as Response;

const FAULTS: [fn(&Proxy); 2] = [Proxy::cut, Proxy::black_hole];

#[track_caller]
fn assert_blames<T: std::fmt::Debug>(store: &str, outcome: Result<T, tonic::Status>) {
    assert_eq!(
        outcome.as_ref().unwrap_err().message(),
        format!("UNAVAILABLE: {store} is not available")
    );
    assert_eq!(refusal(outcome), Reason::Unavailable);
}

async fn unready_for(store: &str, authority: &Authority) {
    eventually("/readyz to name the store", async || {
        let reply = authority.get("/readyz").await;
        (reply.status, reply.body) == (503, format!("{store} is not available\n"))
    })
    .await;
    assert_eq!(authority.get("/healthz").await.status, 200);
    assert_eq!(authority.get("/.well-known/jwks.json").await.status, 200);
}

#[tokio::test]
async fn without_postgres_calls_fail_and_leases_run_out_until_it_is_back() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    let link = Proxy::to(stores.postgres.address()).await;
    let redis_url = stores.redis.as_ref().map(Redis::url);
    let authority = stores
        .authority_via(&Postgres::url_via(link.address()), redis_url)
        .start()
        .await;
    let (api, sidecar) = (
        authority.admin(),
        Sidecar::builder(&authority)
            .flag("--max-staleness", "2s")
            .start()
            .await,
    );

    for fault in FAULTS {
        let pair = api.sign_in("ann").await;
        let mut watcher = Watcher::open(&api, Watcher::hello(None)).await.unwrap();
        watcher.catch_up().await;

        fault(&link);
        watcher.send(Request::Ping(pb::Ping { id: 1 }));
        // These are caught by the outage as it begins.
        tokio::join!(
            async { assert_blames("PostgreSQL", api.issue(login("bob")).await) },
            async { assert_blames("PostgreSQL", api.refresh(&pair.refresh_token).await) },
            async { assert_blames("PostgreSQL", api.introspect(&pair.access_token).await) },
            async {
                assert_blames(
                    "PostgreSQL",
                    api.revoke(Target::Subject("bob".into())).await,
                )
            },
            unready_for("PostgreSQL", &authority),
            sidecar.comes_to(Err(Reason::Unavailable), &pair.access_token),
        );
        while let Ok(message) = watcher.next().await {
            assert!(!matches!(message, Response::Pong(_)), "a lease was granted");
        }
        assert_blames("PostgreSQL", api.issue(login("bob")).await);

        link.heal();
        authority.ready().await;
        api.sign_in_once_back("bob").await;
        sidecar.comes_to(Ok(()), &pair.access_token).await;
        api.refresh(&pair.refresh_token).await.unwrap();
    }
}

#[tokio::test]
async fn without_redis_sessions_fail_but_sidecars_stay_current_and_revocation_works() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    let link = Proxy::to(stores.redis.as_ref().unwrap().address()).await;
    let redis_url = format!("redis://{}", link.address());
    let authority = stores
        .authority_via(&stores.postgres.url(), Some(redis_url))
        .start()
        .await;
    let api = authority.admin();

    for fault in FAULTS {
        let (ann, bob) = (api.sign_in("ann").await, api.sign_in("bob").await);
        fault(&link);
        tokio::join!(
            async { assert_blames("Redis", api.issue(login("eve")).await) },
            async { assert_blames("Redis", api.refresh(&ann.refresh_token).await) },
            async { assert_blames("Redis", api.sessions_of("ann").await) },
            unready_for("Redis", &authority),
        );
        // Even its first lease is granted.
        let mut sidecar = Sidecar::start(&authority).await;
        api.revoke_confirmed(session_of(&bob)).await;
        assert_eq!(
            sidecar.verdict(&bob.access_token).await,
            Err(Reason::TokenRevoked)
        );
        assert_eq!(sidecar.verdict(&ann.access_token).await, Ok(()));
        sidecar.stop().await;

        link.heal();
        authority.ready().await;
        api.sign_in_once_back("eve").await;
        api.refresh(&ann.refresh_token).await.unwrap();
        assert_eq!(
            refusal(api.refresh(&bob.refresh_token).await),
            Reason::TokenRevoked
        );
    }
}

#[tokio::test]
async fn what_was_acknowledged_survives_a_crash_of_postgres_and_replicas_reconnect() {
    let Some(mut stores) = Stores::postgres().await else {
        return;
    };
    // A server that is set to acknowledge early is overruled.
    stores
        .sql()
        .await
        .run("ALTER ROLE countersign SET synchronous_commit = off")
        .await;
    let authority = stores.authority().start().await;
    let api = authority.admin();
    let (ann, bob) = (api.sign_in("ann").await, api.sign_in("bob").await);
    api.revoke(session_of(&bob)).await.unwrap();

    stores.postgres.crash();
    unready_for("PostgreSQL", &authority).await;
    stores.postgres.restart().await;
    api.sign_in_once_back("eve").await;
    api.refresh(&ann.refresh_token).await.unwrap();
    assert_eq!(
        api.verdict(&bob.access_token).await,
        Err(Reason::TokenRevoked)
    );
}
