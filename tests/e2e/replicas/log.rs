//! The log on PostgreSQL: how entries reach the watchers of other replicas, and what follows when
//! some are gone.

use super::*;
use pb::watch_response::Message as Response;

/// How often a replica reads the log when nothing wakes it.
const POLL: Duration = Duration::from_millis(250);

/// Revokes, and waits for the entry. The watcher sends nothing, since a ping would make its replica
/// read the log.
async fn deliver(api: &Api, watcher: &mut Watcher) {
    let revision = api
        .revoke(Target::Subject("somebody".into()))
        .await
        .unwrap()
        .revision;
    loop {
        if let Response::Entries(batch) = watcher.next().await.unwrap()
            && batch
                .entries
                .iter()
                .any(|entry| entry.cursor.as_ref().unwrap().revision == revision)
        {
            return;
        }
    }
}

#[tokio::test]
async fn a_notice_wakes_other_replicas_and_polling_covers_for_lost_ones() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let link = Proxy::to(stores.postgres.address()).await;
    let replicas = Replicas::of([
        stores.authority(),
        stores.authority_via(&Postgres::url_via(link.address()), None),
    ])
    .await;
    let api = replicas.admin(0);
    let mut watcher = Watcher::open(&replicas.admin(1), Watcher::hello(None))
        .await
        .unwrap();
    watcher.catch_up().await;

    // Polling alone could never do this, and on a slow machine it is tried again.
    eventually("more deliveries than there were polls", async || {
        let started = Instant::now();
        for _ in 0..8 {
            deliver(&api, &mut watcher).await;
        }
        started.elapsed() < 5 * POLL
    })
    .await;

    // Reads time out and reconnect. The listener cannot tell that it has gone deaf.
    link.strand();
    for _ in 0..3 {
        deliver(&api, &mut watcher).await;
    }
}

/// Holds the first entry's transaction in its commit, until the advisory lock is let go.
const HOLD_A_COMMIT: &str = "
    CREATE SEQUENCE turn;
    CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN IF nextval('turn') = 1 THEN PERFORM pg_advisory_xact_lock(1); END IF; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON log INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold();
    SELECT pg_advisory_lock(1)";

#[tokio::test]
async fn a_transaction_that_commits_late_is_not_skipped() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let (replicas, mut sql) = (
        Replicas::start(stores.authority(), 3).await,
        stores.sql().await,
    );
    let mut watcher = Watcher::open(&replicas.admin(2), Watcher::hello(None))
        .await
        .unwrap();
    watcher.catch_up().await;
    let revoke = |n| {
        let api = replicas.admin(n);
        tokio::spawn(async move {
            api.revoke(Target::Subject(format!("user-{n}")))
                .await
                .unwrap()
                .revision
        })
    };

    sql.run(HOLD_A_COMMIT).await;
    let late = revoke(0);
    sql.blocks(1).await;
    let prompt = revoke(1);
    // It queues behind the first, so no reader can see it and move past.
    sql.blocks(2).await;
    sql.run("SELECT pg_advisory_unlock_all()").await;

    let revisions = [late.await.unwrap(), prompt.await.unwrap()];
    let progress = watcher.catch_up().await;
    assert!(progress.snapshot.is_empty());
    assert_eq!(progress.revisions(), revisions);
}

#[tokio::test]
async fn a_sidecar_whose_cursor_was_compacted_learns_what_it_missed_from_a_snapshot() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let clock = frozen_clock();
    let mut replicas = Replicas::start(
        stores
            .authority()
            .config("sweep_every = '50ms'")
            .clock(&clock),
        2,
    )
    .await;
    let (api, mut sql) = (replicas.admin(0), stores.sql().await);
    let sidecar = replicas.sidecar(1).clock(&clock).start().await;
    let cursor = Watcher::open(&api, Watcher::hello(None))
        .await
        .unwrap()
        .catch_up()
        .await
        .cursor();
    let (ann, bob) = (api.sign_in("ann").await, api.sign_in("bob").await);
    assert_eq!(sidecar.verdict(&ann.access_token).await, Ok(()));

    // Stopped, it has no memory of the entries to serve them from.
    replicas[1].stop().await;
    let brief = api
        .issue(pb::IssueRequest {
            access_ttl: seconds(5),
            ..login("eve")
        })
        .await
        .unwrap();
    let swept = api
        .revoke(Target::Token(brief.access_token.clone()))
        .await
        .unwrap()
        .revision;
    let kept = api.revoke(session_of(&ann)).await.unwrap().revision;
    clock.advance(3 * MINUTE);
    eventually("the sweep", async || {
        sql.count(&format!("log WHERE revision <= {swept}")).await == 0
    })
    .await;
    replicas[1].restart().await;

    let progress = Watcher::open(&replicas.admin(1), Watcher::hello(cursor))
        .await
        .unwrap()
        .catch_up()
        .await;
    assert!(!progress.snapshot.is_empty());
    assert_eq!(progress.revisions(), [kept]);
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &ann.access_token)
        .await;
    assert!(sidecar.verdict(&brief.access_token).await.is_err());
    sidecar.comes_to(Ok(()), &bob.access_token).await;
}

/// One of PostgreSQL's own programs, on the test's database.
async fn pg(stores: &Stores, program: &str, args: &[&str]) {
    run(stores
        .postgres
        .command(program)
        .args(["--dbname", &stores.postgres.url()])
        .args(args))
    .await
    .success();
}

/// Commits that a restore will lose.
struct Lost {
    revision: u64,
    revoked: pb::TokenPair,
    /// Stamped with `revision`.
    newest: pb::TokenPair,
}

async fn back_up_and_go_on(stores: &Stores, api: &Api) -> Lost {
    let revoked = api.sign_in("ann").await;
    pg(stores, "pg_dump", &["--format=custom", "--file=backup"]).await;
    let revision = api.revoke(session_of(&revoked)).await.unwrap().revision;
    Lost {
        revision,
        revoked,
        newest: api.sign_in("bob").await,
    }
}

async fn restore(stores: &Stores) {
    pg(
        stores,
        "pg_restore",
        &["--clean", "--single-transaction", "backup"],
    )
    .await;
}

#[tokio::test]
async fn after_pg_restore_the_restore_command_keeps_revisions_from_being_used_twice() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let command = ["restore", "--database-url", &stores.postgres.url()];
    assert_says(&countersign(&command).await.failure(), "pg_restore");
    let mut authority = stores.authority().start().await;
    let lost = back_up_and_go_on(&stores, &authority.admin()).await;
    authority.stop().await;

    restore(&stores).await;
    assert_says(&countersign(&command).await.success(), "repeat them");
    authority.restart().await;
    let api = authority.admin();
    assert!(revoke_unconfirmed(&api).await > lost.revision);
    api.revoke(Target::Subject("bob".into())).await.unwrap();
    assert_eq!(
        api.verdict(&lost.newest.access_token).await,
        Err(Reason::TokenRevoked)
    );
}

#[tokio::test]
async fn an_unannounced_restore_is_given_away_by_a_token_a_replica_or_a_sidecar() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let mut authority = stores.authority().start().await;
    let notices = async |authority: &Authority, evidence: &str, lost: &Lost| {
        eventually(evidence, async || authority.log().contains(evidence)).await;
        let api = authority.admin();
        eventually("the counter to leap", async || {
            api.verifiers()
                .await
                .is_ok_and(|list| list.head > lost.revision + 1000)
        })
        .await;
        revoke_unconfirmed(&api).await;
    };

    let lost = back_up_and_go_on(&stores, &authority.admin()).await;
    authority.stop().await;
    restore(&stores).await;
    authority.restart().await;
    authority
        .admin()
        .introspect(&lost.newest.access_token)
        .await
        .unwrap();
    notices(&authority, "a token is newer than the store", &lost).await;

    let lost = back_up_and_go_on(&stores, &authority.admin()).await;
    let sidecar = Sidecar::start(&authority).await;
    authority.stop().await;
    restore(&stores).await;
    authority.restart().await;
    notices(
        &authority,
        "a sidecar has seen entries that the log lacks",
        &lost,
    )
    .await;

    // The sidecar follows the new history, and keeps the revocation that the store has lost.
    let fresh = authority.admin().sign_in("eve").await;
    sidecar.comes_to(Ok(()), &fresh.access_token).await;
    authority.admin().revoke(session_of(&fresh)).await.unwrap();
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &fresh.access_token)
        .await;
    assert_eq!(
        sidecar.verdict(&lost.revoked.access_token).await,
        Err(Reason::TokenRevoked)
    );

    let lost = back_up_and_go_on(&stores, &authority.admin()).await;
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &lost.revoked.access_token)
        .await;
    drop(sidecar);
    // Frozen, so that its reads cannot deadlock with the restore.
    authority.freeze();
    stores.sql().await.run(DISCONNECT).await;
    restore(&stores).await;
    authority.thaw();
    notices(
        &authority,
        "the log is not as this replica last saw it",
        &lost,
    )
    .await;
}

const DISCONNECT: &str =
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'countersign'";
