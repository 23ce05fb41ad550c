//! Sessions in Redis: what is kept there, and what follows when it is lost.

use super::*;

async fn keys(url: &str, pattern: &str) -> Vec<String> {
    ask_redis(url, &format!("KEYS {pattern}")).await.unwrap()
}

#[tokio::test]
async fn every_key_has_the_prefix_all_but_the_marker_expire_and_nothing_scans() {
    let Some(redis) = Redis::start().await else {
        return;
    };
    let url = redis.url();
    let config = "profiles.default = { max_sessions = 2, exclusive_device = true }";
    let builder = Authority::builder()
        .config(config)
        .flag("--redis-url", &url);
    let authority = builder
        .clone()
        .flag("--redis-prefix", "shop:")
        .start()
        .await;
    let api = authority.admin();
    for device in ["phone", "phone", "laptop", "tablet"] {
        api.issue(on_device("ann", device)).await.unwrap();
    }
    let bob = api
        .refresh(&api.sign_in("bob").await.refresh_token)
        .await
        .unwrap();
    assert_eq!(api.verdict(&bob.refresh_token).await, Ok(()));
    api.revoke(session_of(&bob)).await.unwrap();
    api.sign_in("eve").await;
    api.revoke(Target::Subject("eve".into())).await.unwrap();
    assert_eq!(api.sessions_of("ann").await.unwrap().len(), 2);
    assert_eq!(authority.rows("sessions").await, 0);

    let commands: String = ask_redis(&url, "INFO commandstats").await.unwrap();
    assert!(
        commands.contains("cmdstat_hset:")
            && !commands.contains("cmdstat_keys:")
            && !commands.contains("scan:")
    );
    // These live only until their debt is paid off, and could go between the listing and `TTL`.
    eventually("the rate limits' counts to expire", async || {
        keys(&url, "shop:*:r:*").await.is_empty()
    })
    .await;
    let all = keys(&url, "*").await;
    assert!(all.len() > 3);
    for key in all {
        let life: i64 = ask_redis(&url, &format!("TTL {key}")).await.unwrap();
        // A day short of `refresh_ttl`, so a session that was left as a reservation does not pass.
        let is_right = if key.ends_with(":marker") {
            life == -1
        } else {
            (6 * 86_400..8 * 86_400).contains(&life)
        };
        assert!(
            key.starts_with("shop:") && is_right,
            "{key} has {life} s to live"
        );
    }

    let neighbour = builder.start().await;
    assert_eq!(neighbour.admin().sessions_of("ann").await.unwrap(), []);
    assert_eq!(keys(&url, "countersign:*").await.len(), 1);
}

#[tokio::test]
async fn redis_cluster_is_refused() {
    let bus = Port::claim();
    let config = format!("cluster-enabled yes\ncluster-port {}", bus.address().port());
    let Some(redis) = Redis::with(&config).await else {
        return;
    };
    let authority = Authority::builder()
        .flag("--redis-url", redis.url())
        .build();
    assert_says(
        &authority.refusal_to_start().await,
        "Redis Cluster is not supported",
    );
}

#[tokio::test]
async fn a_sentinel_failover_is_followed_with_no_restart() {
    const LOGIN: &str = "requirepass for-redis\nmasterauth for-redis";
    let Some(mut old) = Redis::with(LOGIN).await else {
        return;
    };
    let master = format!("127.0.0.1 {}", old.address().port());
    let new = Redis::with(&format!("{LOGIN}\nreplicaof {master}"))
        .await
        .unwrap();
    let new_url = format!("redis://:for-redis@{}", new.address());
    let replication = async || {
        ask_redis::<String>(&new_url, "INFO replication")
            .await
            .unwrap_or_default()
    };
    eventually("replication", async || {
        replication().await.contains("master_link_status:up")
    })
    .await;
    let config = format!(
        "sentinel monitor main {master} 1\nsentinel auth-pass main for-redis\nrequirepass for-sentinel"
    );
    let sentinel = Redis::with(&config).await.unwrap();

    // The first Sentinel that is named is down.
    let (closed, mut authority) = (Port::claim(), Authority::builder().build());
    let url = format!(
        "redis+sentinel://:for-redis@{},{}/main",
        closed.address(),
        sentinel.address()
    );
    let password = text(authority.write("password", "for-sentinel"));
    authority.set_flags(&[
        "--redis-url",
        &url,
        "--redis-sentinel-password-file",
        &password,
    ]);
    authority.restart().await;
    let api = authority.admin();
    let (ann, bob) = (api.sign_in("ann").await, api.sign_in("bob").await);
    let has = async |pair: &pb::TokenPair| {
        !keys(&new_url, &format!("*{}", pair.session_id))
            .await
            .is_empty()
    };
    eventually("the sessions to be replicated", async || has(&bob).await).await;

    let sentinel_url = format!("redis://:for-sentinel@{}", sentinel.address());
    eventually("a failover to begin", async || {
        ask_redis::<()>(&sentinel_url, "SENTINEL FAILOVER main")
            .await
            .is_ok()
    })
    .await;
    eventually("the promotion", async || {
        replication().await.contains("role:master")
    })
    .await;
    api.revoke(session_of(&bob)).await.unwrap();
    // The old master still takes writes, so nothing but the Sentinel's word can move the authority.
    eventually("logins to reach the new master", async || {
        has(&api.sign_in_once_back("eve").await).await
    })
    .await;

    old.kill();
    api.refresh(&ann.refresh_token).await.unwrap();
    assert_eq!(
        refusal(api.refresh(&bob.refresh_token).await),
        Reason::TokenRevoked
    );
}

#[tokio::test]
async fn a_redis_that_is_rolled_back_or_emptied_revives_no_session() {
    let Some(mut stores) = Stores::with_redis().await else {
        return;
    };
    let authority = stores.authority().start().await;
    let (api, redis) = (authority.admin(), stores.redis.as_mut().unwrap());
    let by_id = api.sign_in("ann").await;
    let by_subject = api.sign_in("bob").await;
    let displaced = api.issue(on_device("cat", "phone")).await.unwrap();
    let reused = api.sign_in("dan").await;
    let spared = api.sign_in("eve").await;
    ask_redis::<()>(&redis.url(), "SAVE").await.unwrap();

    api.revoke(session_of(&by_id)).await.unwrap();
    api.revoke(Target::Subject("bob".into())).await.unwrap();
    let unsaved = api.issue(on_device("cat", "phone")).await.unwrap();
    api.refresh(
        &api.refresh(&reused.refresh_token)
            .await
            .unwrap()
            .refresh_token,
    )
    .await
    .unwrap();
    assert_eq!(
        refusal(api.refresh(&reused.refresh_token).await),
        Reason::TokenReused
    );
    let spared = api.refresh(&spared.refresh_token).await.unwrap();
    let none_is_back = async || {
        let sidecar = Sidecar::start(&authority).await;
        for (subject, pair) in [
            ("ann", &by_id),
            ("bob", &by_subject),
            ("cat", &displaced),
            ("dan", &reused),
        ] {
            let reason = refusal(api.refresh(&pair.refresh_token).await);
            assert!(
                matches!(reason, Reason::TokenRevoked | Reason::SessionExpired),
                "{subject}: {reason}"
            );
            assert_eq!(
                sidecar.verdict(&pair.access_token).await,
                Err(Reason::TokenRevoked),
                "{subject}"
            );
            assert_eq!(api.sessions_of(subject).await.unwrap(), []);
        }
    };

    redis.kill();
    redis.restart().await;
    api.sign_in_once_back("probe").await;
    assert_eq!(
        keys(&redis.url(), &format!("*{}", by_id.session_id))
            .await
            .len(),
        1
    );
    none_is_back().await;
    assert_eq!(
        refusal(api.refresh(&unsaved.refresh_token).await),
        Reason::SessionExpired
    );
    // Its token is ahead of Redis.
    let spared = api.refresh(&spared.refresh_token).await.unwrap();

    ask_redis::<()>(&redis.url(), "FLUSHALL").await.unwrap();
    none_is_back().await;
    assert_eq!(
        refusal(api.refresh(&spared.refresh_token).await),
        Reason::SessionExpired
    );
    eventually("a warning", async || {
        authority.log().contains("Redis has lost its data")
    })
    .await;
    // Its access token outlives it, and can still be revoked.
    assert_eq!(api.verdict(&spared.access_token).await, Ok(()));
    api.revoke(session_of(&spared)).await.unwrap();
    assert_eq!(
        api.verdict(&spared.access_token).await,
        Err(Reason::TokenRevoked)
    );
}

#[tokio::test]
async fn a_crash_between_the_two_stores_never_leaves_a_displaced_session_alive() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    let (redis, mut sql) = (stores.redis.as_ref().unwrap(), stores.sql().await);
    let link = Proxy::to(redis.address()).await;
    let proxied = stores.authority_via(
        &stores.postgres.url(),
        Some(format!("redis://{}", link.address())),
    );
    let mut replicas = Replicas::of([stores.authority(), proxied]).await;
    let api = replicas.admin(0);
    let sessions = async || keys(&redis.url(), "*:s:*").await.len();
    let revocations = format!("log WHERE kind = {}", pb::EntryKind::Session as i32);

    for (subject, commits) in [("ann", false), ("bob", true)] {
        let old = api.issue(on_device(subject, "phone")).await.unwrap();
        let (stored, logged) = (sessions().await, sql.count(&revocations).await);
        // Holds the login between its reservation in Redis and its commit in SQL.
        sql.run("BEGIN; LOCK TABLE log IN SHARE MODE").await;
        let doomed = replicas.admin(1);
        let login = tokio::spawn(async move { doomed.issue(on_device(subject, "phone")).await });
        sql.blocks(1).await;
        assert_eq!(sessions().await, stored + 1);
        link.cut();
        if commits {
            sql.run("ROLLBACK").await;
            eventually("the commit", async || {
                sql.count(&revocations).await > logged
            })
            .await;
            replicas[1].kill().await;
        } else {
            replicas[1].kill().await;
            sql.run("ROLLBACK").await;
        }
        assert!(login.await.unwrap().is_err());
        assert_eq!(sessions().await, stored + 1);

        // The old session is wholly there or wholly gone.
        let is_listed = api
            .sessions_of(subject)
            .await
            .unwrap()
            .iter()
            .any(|listed| listed.session_id == old.session_id);
        assert_eq!(is_listed, !commits);
        for token in [&old.access_token, &old.refresh_token] {
            assert_eq!(
                api.verdict(token).await,
                if commits {
                    Err(Reason::TokenRevoked)
                } else {
                    Ok(())
                }
            );
        }
        let new = api.issue(on_device(subject, "phone")).await.unwrap();
        assert_eq!(api.sessions_of(subject).await.unwrap().len(), 1);
        let mut sidecar = replicas.sidecar(0).start().await;
        assert_eq!(
            sidecar.verdict(&old.access_token).await,
            Err(Reason::TokenRevoked)
        );
        assert_eq!(sidecar.verdict(&new.access_token).await, Ok(()));
        sidecar.stop().await;
        link.heal();
        replicas[1].restart().await;
    }
}
