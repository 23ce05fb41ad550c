//! Floods, stampedes, and restarts under load.

use super::*;
use http_body_util::StreamBody;
use hyper::body::Frame;
use std::cell::Cell;
use tokio::task::JoinSet;
use tonic::{codegen::Service, transport::Channel};

/// Calls in flight in one lane.
const CAPACITY: usize = 4096;

/// Keeps a place among the calls in flight, with logins whose requests never finish arriving.
async fn occupy(mut connection: Channel, key: String) {
    loop {
        let never = StreamBody::new(futures_util::stream::pending::<
            Result<Frame<bytes::Bytes>, tonic::Status>,
        >());
        let request = ::http::Request::post("/countersign.v1.TokenService/Issue")
            .header("content-type", "application/grpc")
            .header("authorization", format!("Bearer {key}"));
        std::future::poll_fn(|context| connection.poll_ready(context))
            .await
            .unwrap();
        let _ = connection
            .call(request.body(tonic::body::Body::new(never)).unwrap())
            .await;
    }
}

/// Sends large logins until this many have been shed.
async fn flood(api: &Api, refusals: usize) {
    let (shed, request) = (
        Cell::new(0),
        pb::IssueRequest {
            claims: claims(json!({"x": "x".repeat(4000)})),
            ..login("eve")
        },
    );
    let caller = async |_| {
        while shed.get() < refusals {
            let outcome = api.issue(request.clone()).await;
            if outcome.is_err() {
                assert_eq!(refusal(outcome).code(), tonic::Code::ResourceExhausted);
                shed.set(shed.get() + 1);
            }
        }
    };
    in_time("logins to be shed", join_all((0..16).map(caller))).await;
}

#[tokio::test]
async fn past_capacity_logins_are_shed_in_flat_memory_while_revocations_and_pings_get_through() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let mut authority = stores.authority().start().await;
    let api = authority.admin();
    let pair = api.sign_in("ann").await;
    let mut occupants = JoinSet::new();
    for _ in 0..8 {
        let (connection, key) = (channel(&authority.url()), authority.admin_key());
        for _ in 0..CAPACITY / 8 {
            occupants.spawn(occupy(connection.clone(), key.clone()));
        }
    }

    flood(&api, 1000).await;
    let before = authority.process().memory();
    tokio::join!(flood(&api, 4000), async {
        let sidecar = Sidecar::start(&authority).await;
        api.revoke_confirmed(session_of(&pair)).await;
        assert_eq!(
            sidecar.verdict(&pair.access_token).await,
            Err(Reason::TokenRevoked)
        );
    });
    // Half of what the requests alone would take if they were queued.
    let after = authority.process().memory();
    assert!(
        after < before + 8 * 1024,
        "it grew from {before} KiB to {after} KiB"
    );

    occupants.shutdown().await;
    eventually("logins to work again", async || {
        api.issue(login("bob")).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn a_thousand_watchers_that_connect_at_once_share_a_snapshot() {
    const SHELF_LIFE: u64 = 20;
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let authority = stores
        .authority()
        .flag("--log-level", "debug")
        .start()
        .await;
    let apis: Vec<_> = (0..10).map(|_| authority.admin()).collect();
    join_all((0..20).map(async |n| {
        apis[0]
            .revoke(Target::Subject(format!("user-{n}")))
            .await
            .unwrap()
    }))
    .await;
    let stampede = async |cursor: Option<pb::Cursor>| {
        let watch = async |n: usize| {
            Watcher::open(&apis[n % 10], Watcher::hello(cursor.clone()))
                .await
                .unwrap()
                .catch_up()
                .await
        };
        join_all((0..1000).map(watch)).await
    };

    let started = Instant::now();
    let first = stampede(None).await;
    assert!(
        first
            .iter()
            .all(|progress| progress.revisions().len() == 20)
    );
    let built = authority.log().matches("built a snapshot").count() as u64;
    assert!(
        (1..=1 + started.elapsed().as_secs() / SHELF_LIFE).contains(&built),
        "{built} snapshots"
    );

    // Those that come back with a cursor need none.
    let missed = apis[0]
        .revoke(Target::Subject("ann".into()))
        .await
        .unwrap()
        .revision;
    let again = stampede(first[0].cursor()).await;
    assert!(
        again
            .iter()
            .all(|progress| progress.snapshot.is_empty() && progress.revisions() == [missed])
    );
}

#[tokio::test]
async fn a_rolling_restart_under_load_fails_no_verification() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    let mut replicas = Replicas::start(
        stores
            .authority()
            .config("profiles.default.refresh_grace = '1h'"),
        3,
    )
    .await;
    let builder = replicas
        .sidecar(0)
        .via(replicas.iter().map(|replica| replica.url()));
    let sidecars = join_all([builder.clone().start(), builder.start()]).await;
    let apis: Vec<_> = (0..3).map(|n| replicas.admin(n)).collect();
    let pairs = apis[0].sign_in_many(4).await;
    let (rounds, is_done) = (Cell::new(0), Cell::new(false));

    let user = async |mut pair: pb::TokenPair| {
        for api in apis.iter().cycle().take_while(|_| !is_done.get()) {
            match api.refresh(&pair.refresh_token).await {
                Ok(next) => {
                    pair = next;
                    rounds.set(rounds.get() + 1);
                }
                // That replica is away, and the next is tried. The authority itself refuses
                // nothing.
                Err(status) => assert_eq!(Reason::of(&status), None, "{status:?}"),
            }
            for sidecar in &sidecars {
                assert_eq!(sidecar.verdict(&pair.access_token).await, Ok(()));
            }
        }
    };
    let some_load = async || {
        let goal = rounds.get() + 20;
        eventually("more refreshes", async || rounds.get() >= goal).await;
    };
    tokio::join!(join_all(pairs.into_iter().map(user)), async {
        for n in 0..3 {
            some_load().await;
            replicas[n].stop().await;
            some_load().await;
            // Both sidecars have found a replica that is up.
            let (api, subject) = (replicas.admin(n + 1), format!("leaver-{n}"));
            let token = api.sign_in(&subject).await.access_token;
            api.revoke_confirmed(Target::Subject(subject)).await;
            for sidecar in &sidecars {
                assert_eq!(sidecar.verdict(&token).await, Err(Reason::TokenRevoked));
            }
            replicas[n].restart().await;
        }
        is_done.set(true);
    });
}
