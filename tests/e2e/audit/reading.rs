//! `ListEvents` and `FollowEvents`.

use super::*;
use tonic::{Status, Streaming};

struct Follower {
    stream: Streaming<pb::FollowEventsResponse>,
    position: u64,
}

impl Follower {
    async fn start(api: &Api, filter: pb::AuditFilter, after: Option<u64>) -> Result<Self, Status> {
        let request = pb::FollowEventsRequest {
            filter: Some(filter),
            after,
        };
        let mut follower = Self {
            stream: api.audit().follow_events(request).await?.into_inner(),
            position: 0,
        };
        assert_eq!(follower.next().await?, []);
        Ok(follower)
    }

    async fn next(&mut self) -> Result<Vec<pb::AuditEvent>, Status> {
        let message = in_time("a message", self.stream.message())
            .await?
            .expect("a stream that goes on");
        self.position = message.position;
        Ok(message.events)
    }

    async fn take(&mut self, count: usize) -> Vec<pb::AuditEvent> {
        let mut events = Vec::new();
        while events.len() < count {
            events.extend(self.next().await.unwrap());
        }
        events
    }
}

#[tokio::test]
async fn an_event_must_match_every_filter_that_is_set() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    let web = authority.api(&api.key_for("web", Role::Issuer).await);
    let ann = web.sign_in("ann").await;
    api.issue(pb::IssueRequest {
        realm: "shop".into(),
        ..login("bob")
    })
    .await
    .unwrap();
    clock.advance(MINUTE);
    web.refresh(&ann.refresh_token).await.unwrap();
    revoke_subject(&api, "ann").await;

    let (any, since) = (pb::AuditFilter::default, Some(clock.now().into()));
    let far = |seconds| Some(prost_types::Timestamp { seconds, nanos: 0 });
    for (filter, expected) in [
        (
            of_kinds(&["issue", "revocation"]),
            "issue ann, issue bob, revocation ann",
        ),
        (
            pb::AuditFilter {
                subject: "ann".into(),
                ..any()
            },
            "issue ann, refresh ann, revocation ann",
        ),
        (
            pb::AuditFilter {
                subject: "ann".into(),
                security_only: true,
                ..any()
            },
            "revocation ann",
        ),
        (
            pb::AuditFilter {
                subject: "ann".into(),
                caller: "admin".into(),
                ..any()
            },
            "revocation ann",
        ),
        (
            pb::AuditFilter {
                session_id: ann.session_id.clone(),
                ..any()
            },
            "issue ann, refresh ann",
        ),
        (
            pb::AuditFilter {
                realm: "shop".into(),
                ..any()
            },
            "issue bob",
        ),
        (
            pb::AuditFilter { since, ..any() },
            "refresh ann, revocation ann",
        ),
        (
            pb::AuditFilter {
                since: far(i64::MIN),
                ..of_kinds(&["issue"])
            },
            "issue ann, issue bob",
        ),
        (
            pb::AuditFilter {
                since: far(i64::MAX),
                ..any()
            },
            "",
        ),
        (
            pb::AuditFilter {
                subject: "an".into(),
                ..any()
            },
            "",
        ),
    ] {
        let events = api.events(filter.clone()).await.unwrap();
        let found: Vec<_> = events
            .iter()
            .map(|event| format!("{} {}", event.kind, event.subject))
            .collect();
        assert_eq!(found.join(", "), expected, "{filter:?}");
    }
    for (page_token, page_size) in [("junk", 0), ("", -1)] {
        let request = pb::ListEventsRequest {
            page_token: page_token.into(),
            page_size,
            ..Default::default()
        };
        assert_eq!(
            refusal(api.audit().list_events(request).await),
            Reason::InvalidArgument
        );
    }
    let beyond = pb::ListEventsRequest {
        after: u64::MAX,
        ..Default::default()
    };
    assert_eq!(
        api.audit().list_events(beyond).await.unwrap().into_inner(),
        pb::ListEventsResponse::default()
    );
}

#[tokio::test]
async fn pages_of_any_size_skip_and_repeat_nothing() {
    let authority = Authority::start().await;
    let api = authority.admin();
    // Racing calls share rows, so pages end inside them. The others make more rows than one read
    // takes.
    let mut sessions = api.sign_in_many(150).await;
    for n in 0..40 {
        sessions.push(api.sign_in("ann").await);
        revoke_subject(&api, &format!("gone-{n}")).await;
    }
    let all = api.events(pb::AuditFilter::default()).await.unwrap();
    assert!(
        all.iter()
            .map(|event| event.sequence)
            .eq(1..=all.len() as u64)
    );
    let issues = |pair: &pb::TokenPair| {
        all.iter()
            .filter(|event| event.session_id == pair.session_id)
            .count()
    };
    assert!(sessions.iter().all(|pair| issues(pair) == 1));

    for page_size in [7, 64, 1000] {
        let (mut request, mut paged) = (
            pb::ListEventsRequest {
                page_size,
                after: 3,
                ..Default::default()
            },
            Vec::new(),
        );
        loop {
            let page = api
                .audit()
                .list_events(request.clone())
                .await
                .unwrap()
                .into_inner();
            assert!(page.events.len() <= page_size as usize);
            paged.extend(page.events);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break;
            }
        }
        assert_eq!(paged, all[3..], "{page_size}");
    }
}

#[tokio::test]
async fn events_with_long_fields_come_in_messages_that_a_stock_client_accepts() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let audience = (0..32).map(|n| format!("{n:0256}")).collect();
    let request = pb::IssueRequest {
        audience,
        user_agent: "x".repeat(1024),
        ..login("ann")
    };
    join_all((0..480).map(async |_| api.issue(request.clone()).await.unwrap())).await;

    let most = pb::ListEventsRequest {
        page_size: 1000,
        ..Default::default()
    };
    assert_ne!(
        api.audit()
            .list_events(most)
            .await
            .unwrap()
            .into_inner()
            .next_page_token,
        ""
    );
    let followed = Follower::start(&api, of_kinds(&["issue"]), Some(0))
        .await
        .unwrap()
        .take(480)
        .await;
    assert!(followed.len() == 480 && followed == stored(&api, "issue").await);
}

#[tokio::test]
async fn a_follower_gets_both_replicas_events_in_order_and_goes_on_at_the_other() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let mut replicas = Replicas::start(stores.authority(), 2).await;
    let (apis, filter) = (
        [replicas.admin(0), replicas.admin(1)],
        of_kinds(&["issue", "revocation"]),
    );
    apis[0].sign_in("earlier").await;
    let mut follower = Follower::start(&apis[1], filter.clone(), None)
        .await
        .unwrap();
    join_all(apis.iter().map(async |api| {
        api.sign_in_many(40).await;
        revoke_subject(api, "ann").await;
    }))
    .await;
    let mut followed = follower.take(82).await;

    replicas[1].stop().await;
    let cut = until("the stream to end", async || follower.next().await.err()).await;
    assert_eq!(refusal::<()>(Err(cut)), Reason::Unavailable);
    revoke_subject(&apis[0], "meanwhile").await;
    followed.extend(
        Follower::start(&apis[0], filter.clone(), Some(follower.position))
            .await
            .unwrap()
            .take(1)
            .await,
    );
    let all = apis[0].events(filter.clone()).await.unwrap();
    assert_eq!(followed, all[1..]);

    let from_the_first = pb::AuditFilter {
        since: all[0].time,
        ..filter
    };
    assert_eq!(
        Follower::start(&apis[0], from_the_first, None)
            .await
            .unwrap()
            .take(all.len())
            .await,
        all
    );
}

#[tokio::test]
async fn only_an_admin_reads_and_only_its_own_realm() {
    let authority = Authority::start().await;
    let api = authority.admin();
    for (name, role) in [
        ("issuer", Role::Issuer),
        ("verifier", Role::Verifier),
        ("service", Role::Service),
    ] {
        let lesser = authority.api(&api.key_for(name, role).await);
        assert_eq!(
            refusal(lesser.events(of_kinds(&[])).await),
            Reason::Forbidden
        );
        assert_eq!(
            refusal(
                Follower::start(&lesser, of_kinds(&[]), None)
                    .await
                    .map(drop)
            ),
            Reason::Forbidden
        );
    }
    assert_eq!(
        refusal(authority.api("csk_wrong").events(of_kinds(&[])).await),
        Reason::Unauthorized
    );

    let shop = authority.api(
        &api.create_client("shop", Role::Admin, "shop", &["*"])
            .await
            .unwrap(),
    );
    let mut follower = Follower::start(&shop, of_kinds(&[]), None).await.unwrap();
    api.sign_in("ann").await;
    api.rotate_refresh_key().await.unwrap();
    shop.sign_in("bob").await;
    assert_eq!(subjects(&follower.take(1).await), ["bob"]);
    let seen = shop.events(of_kinds(&[])).await.unwrap();
    let seen: Vec<_> = seen
        .iter()
        .map(|event| (event.kind.as_str(), event.realm.as_str()))
        .collect();
    assert_eq!(seen, [("client_created", "shop"), ("issue", "shop")]);
    for realm in ["default", "*"] {
        let filter = pb::AuditFilter {
            realm: realm.into(),
            ..Default::default()
        };
        assert_eq!(refusal(shop.events(filter).await), Reason::Forbidden);
    }
}

#[tokio::test]
async fn a_follower_whose_client_is_deleted_is_cut_at_once_though_no_event_matches() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let key = api.key_for("watcher", Role::Admin).await;
    let mut busy = Follower::start(&authority.api(&key), of_kinds(&[]), None)
        .await
        .unwrap();
    let mut quiet = Follower::start(&authority.api(&key), of_kinds(&["reuse"]), None)
        .await
        .unwrap();
    api.clients()
        .delete_client(pb::DeleteClientRequest {
            name: "watcher".into(),
        })
        .await
        .unwrap();
    let deleted = Instant::now();
    api.sign_in("ann").await;
    assert_eq!(refusal(quiet.next().await), Reason::Unauthorized);
    assert!(
        deleted.elapsed() < 10 * SECOND,
        "it lasted until the next heartbeat"
    );
    // It may have been sent the deletion itself.
    let cut = loop {
        match busy.next().await {
            Ok(events) => assert!(
                events.iter().all(|event| event.kind == "client_deleted"),
                "{events:?}"
            ),
            cut => break cut,
        }
    };
    assert_eq!(refusal(cut), Reason::Unauthorized);
}

#[tokio::test]
async fn followers_are_limited_and_one_that_leaves_frees_its_place() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let follow = async || Follower::start(&api, of_kinds(&[]), None).await;
    let mut all: Vec<_> = join_all((0..64).map(|_| follow()))
        .await
        .into_iter()
        .map(Result::unwrap)
        .collect();
    assert_eq!(refusal(follow().await.map(drop)), Reason::Overloaded);
    all.pop();
    eventually("a place", async || follow().await.is_ok()).await;
}
