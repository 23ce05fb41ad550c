//! What one realm or profile does must not burden the others.

use crate::prelude::*;
use pb::KeyState::Active;

const YEARLY: &str =
    "profiles.yearly = { access_ttl = '365d', refresh_ttl = '365d', max_lifetime = '365d' }";

fn in_realm(realm: &str, profile: &str) -> pb::IssueRequest {
    pb::IssueRequest {
        realm: realm.into(),
        profile: profile.into(),
        ..login("ann")
    }
}

/// For how many minutes the sidecars keep the entry of this revocation.
async fn minutes_kept(api: &Api, realm: &str, target: Target) -> i64 {
    let request = pb::RevokeRequest {
        target: Some(target),
        realm: realm.into(),
        ..Default::default()
    };
    let entry = api
        .entry_at(
            api.tokens()
                .revoke(request)
                .await
                .unwrap()
                .into_inner()
                .revision,
        )
        .await;
    (entry.tokens_until - entry.written_at) / 60
}

#[tokio::test]
async fn an_entry_lives_as_long_as_the_tokens_that_it_can_match() {
    const SHORT: i64 = 16;
    const LONG: i64 = 365 * 24 * 60 + 1;
    let config = format!("{YEARLY}\nprofiles.stateless.stateless = true");
    let mut authority = Authority::builder()
        .config(config)
        .clock(&frozen_clock())
        .start()
        .await;
    let api = authority.admin();
    let everyone = || Target::Subject("ann".into());
    let begin = async |realm, profile| api.issue(in_realm(realm, profile)).await.unwrap();

    // Nobody has used the long profile, and then only another realm has.
    for _ in 0..2 {
        let pair = begin("default", "default").await;
        assert_eq!(
            minutes_kept(
                &api,
                "default",
                Target::TokenId(jwt::id(&pair.access_token))
            )
            .await,
            SHORT
        );
        assert_eq!(
            minutes_kept(&api, "default", Target::SessionId(pair.session_id)).await,
            SHORT
        );
        assert_eq!(minutes_kept(&api, "default", everyone()).await, SHORT);
        begin("robots", "yearly").await;
    }
    // In that realm a session still goes by its own lifetime.
    let (stored, stateless) = (
        begin("robots", "default").await,
        begin("robots", "stateless").await,
    );
    assert_eq!(
        minutes_kept(&api, "robots", Target::SessionId(stored.session_id)).await,
        SHORT
    );
    assert_eq!(
        minutes_kept(&api, "robots", Target::Token(stateless.refresh_token)).await,
        SHORT
    );
    assert_eq!(
        minutes_kept(
            &api,
            "robots",
            Target::SessionId(begin("robots", "yearly").await.session_id)
        )
        .await,
        LONG
    );

    // Its tokens outlive the profile.
    authority.stop().await;
    authority.configure("");
    authority.restart().await;
    assert_eq!(
        minutes_kept(&authority.admin(), "robots", everyone()).await,
        LONG
    );
}

#[tokio::test]
async fn a_set_of_keys_is_freed_a_week_after_its_last_token_and_made_again_when_needed() {
    let clock = frozen_clock();
    let config = "sweep_every = '20ms'\nkeys.rotate_every = '0s'\n[profiles]\n\
        hs256 = { algorithm = 'HS256', refresh_ttl = '30d' }\n\
        long = { algorithm = 'HS256', access_ttl = '30d', refresh_ttl = '30d' }";
    let authority = Authority::builder()
        .config(config)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let begin = async |audience: &str, profile| {
        api.issue(pb::IssueRequest {
            audience: vec![audience.into()],
            ..in_realm("", profile)
        })
        .await
        .unwrap()
    };
    let (preview, lasting) = (
        begin("preview", "hs256").await,
        begin("lasting", "long").await,
    );
    let imported = api
        .adopt("a secret that somebody else also has", "HS256", "partner")
        .await;

    clock.advance(6 * DAY);
    begin("busy", "hs256").await;
    assert!(api.key("HS256", "preview", Active).await.is_some());
    clock.advance(2 * DAY);
    eventually("the set to be freed", async || {
        api.key("HS256", "preview", Active).await.is_none()
    })
    .await;
    assert!(api.key("HS256", "busy", Active).await.is_some());
    assert_eq!(
        api.key("HS256", "partner", Active).await.unwrap().kid,
        imported
    );
    assert_eq!(api.verdict(&lasting.access_token).await, Ok(()));

    let again = api.refresh(&preview.refresh_token).await.unwrap();
    assert_eq!(api.verdict(&again.access_token).await, Ok(()));
}

#[tokio::test]
async fn a_realm_that_fills_its_share_of_key_sets_stops_only_itself_until_its_tokens_expire() {
    let (Some(stores), clock) = (Stores::postgres().await, frozen_clock()) else {
        return;
    };
    let mut authority = stores
        .authority()
        .config("profiles.hs256.algorithm = 'HS256'")
        .clock(&clock)
        .start()
        .await;
    let begin = async |api: &Api, realm, audience: &str| {
        api.issue(pb::IssueRequest {
            audience: vec![audience.into()],
            ..in_realm(realm, "hs256")
        })
        .await
    };
    let first = begin(&authority.admin(), "previews", "pr-0").await.unwrap();
    // Making a thousand through logins would take minutes, so the first set is copied.
    authority.stop().await;
    let copies = "SELECT jsonb_agg(jsonb_set(ring #> '{sets,1}', '{purpose,audience}', to_jsonb('pr-' || n))) \
        FROM generate_series(1, 1023) AS n";
    let ring = format!(
        "SELECT jsonb_set(ring, '{{sets}}', (ring -> 'sets') || ({copies})) \
         FROM (SELECT convert_from(body, 'UTF8')::jsonb AS ring) AS stored"
    );
    stores
        .sql()
        .await
        .run(&format!(
            "UPDATE records SET body = convert_to(({ring})::text, 'UTF8') WHERE id = 'keyring'"
        ))
        .await;
    authority.restart().await;
    let api = authority.admin();

    let refused = begin(&api, "previews", "pr-new").await;
    assert_says(
        refused.as_ref().unwrap_err().message(),
        "the realm `previews` has a full share",
    );
    assert_eq!(refusal(refused), Reason::FailedPrecondition);
    begin(&api, "shop", "api").await.unwrap();
    api.refresh(&first.refresh_token).await.unwrap();

    clock.advance(30 * MINUTE);
    begin(&api, "previews", "pr-new").await.unwrap();
    assert!(
        api.key("HS256", "api", Active).await.is_some(),
        "its own unused sets go first"
    );
}

#[tokio::test]
async fn a_subjects_look_up_reads_only_its_latest_entry() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let (mut authority, mut sql) = (stores.authority().start().await, stores.sql().await);
    let api = authority.admin();
    join_all((0..2000).map(|_| api.revoke(Target::Subject("ann".into())))).await;
    let pair = api.sign_in("ann").await;
    sql.run("ANALYZE log").await;

    // A connection reports its counts as it closes.
    let mut rows_read = async |authority: &mut Authority| {
        authority.stop().await;
        eventually("its connections to close", async || {
            sql.count("pg_stat_activity WHERE application_name = 'countersign'")
                .await
                == 0
        })
        .await;
        let indexed = "SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 'log'";
        sql.number(&format!("SELECT seq_tup_read + ({indexed})::bigint FROM pg_stat_user_tables WHERE relname = 'log'"))
            .await
    };
    let before = rows_read(&mut authority).await;
    authority.restart().await;
    for _ in 0..10 {
        assert_eq!(authority.admin().verdict(&pair.access_token).await, Ok(()));
    }
    let read = rows_read(&mut authority).await - before;
    assert!((10..100).contains(&read), "{read} rows for ten look-ups");
}

#[tokio::test]
async fn rsa_signatures_wait_in_a_queue_of_their_own_while_other_calls_pass() {
    const LOGINS: usize = 600;
    let authority = Authority::builder()
        .config("profiles.rsa.algorithm = 'RS256'")
        .start()
        .await;
    let api = authority.admin();
    api.sign_in_with("rsa").await;
    let done = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
    let count = || done.load(std::sync::atomic::Ordering::SeqCst);
    let begin = |number| {
        let (api, done) = (api.clone(), done.clone());
        tokio::spawn(async move {
            api.issue(pb::IssueRequest {
                profile: "rsa".into(),
                ..login(&format!("user-{number}"))
            })
            .await
            .unwrap();
            done.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        })
    };
    // Signed on the runtime, the logins that came first would always finish first. On a slow
    // machine it is tried again.
    eventually("a revocation to overtake the logins", async || {
        let before = count();
        let logins: Vec<_> = (0..LOGINS).map(begin).collect();
        eventually("the first login", async || count() > before).await;
        for _ in 0..10 {
            authority
                .admin()
                .revoke(Target::Subject("somebody".into()))
                .await
                .unwrap();
        }
        let overtook = count() - before < LOGINS / 2;
        assert!(join_all(logins).await.iter().all(Result::is_ok));
        overtook
    })
    .await;
}
