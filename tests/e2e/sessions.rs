//! How long sessions last, and how they are listed.

use crate::prelude::*;

const SHORT_SESSIONS: &str =
    "profiles.default = { access_ttl = '5m', refresh_ttl = '10m', max_lifetime = '20m' }";

#[tokio::test]
async fn a_session_that_is_not_refreshed_ends_at_its_idle_timeout() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(SHORT_SESSIONS)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let (idle, busy) = (api.sign_in("ann").await, api.sign_in("bob").await);

    clock.advance(9 * MINUTE);
    let busy = api.refresh(&busy.refresh_token).await.unwrap();
    clock.advance(2 * MINUTE);
    assert_eq!(
        refusal(api.refresh(&idle.refresh_token).await),
        Reason::SessionExpired
    );
    assert_eq!(api.sessions_of("ann").await.unwrap(), []);
    api.refresh(&busy.refresh_token).await.unwrap();
}

#[tokio::test]
async fn neither_a_session_nor_its_tokens_outlive_the_maximum_lifetime() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(SHORT_SESSIONS)
        .clock(&clock)
        .start()
        .await;
    let (api, end) = (authority.admin(), Some((clock.now() + 20 * MINUTE).into()));
    let mut pair = api.sign_in("ann").await;
    for _ in 0..2 {
        clock.advance(9 * MINUTE);
        pair = api.refresh(&pair.refresh_token).await.unwrap();
    }
    assert_eq!([pair.access_expires_at, pair.refresh_expires_at], [end; 2]);
    clock.advance(2 * MINUTE);
    assert_eq!(
        refusal(api.refresh(&pair.refresh_token).await),
        Reason::SessionExpired
    );
}

#[tokio::test]
async fn a_listed_session_shows_its_login_and_its_latest_refresh() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(SHORT_SESSIONS)
        .clock(&clock)
        .start()
        .await;
    let (api, start) = (authority.admin(), clock.now());
    let request = pb::IssueRequest {
        scopes: vec!["read".into()],
        client_id: "web".into(),
        device_id: "phone".into(),
        ip: "192.0.2.1".into(),
        user_agent: "x".repeat(2000),
        ..login("ann")
    };
    let pb::TokenPair {
        refresh_token,
        session_id,
        ..
    } = api.issue(request).await.unwrap();
    clock.advance(MINUTE);
    let refresh = pb::RefreshRequest {
        refresh_token,
        ip: "2001:db8::1".into(),
        ..Default::default()
    };
    api.tokens().refresh(refresh).await.unwrap();

    let after = |minutes: u32| Some((start + minutes * MINUTE).into());
    let expected = pb::Session {
        country: String::new(),
        claims: Some(Default::default()),
        session_id,
        realm: "default".into(),
        subject: "ann".into(),
        client_id: "web".into(),
        profile: "default".into(),
        audience: vec![AUDIENCE.into()],
        scopes: vec!["read".into()],
        device_id: "phone".into(),
        ip: "2001:db8::1".into(),
        user_agent: "x".repeat(1024),
        created_at: after(0),
        refreshed_at: after(1),
        expires_at: after(11),
        ends_at: after(20),
    };
    assert_eq!(api.sessions_of("ann").await.unwrap(), [expected]);
}

#[tokio::test]
async fn paging_gives_each_session_once_oldest_first_while_sessions_end() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    // Three to a moment and four to a page, so that pages end amid ties.
    let mut made = Vec::new();
    for _ in 0..5 {
        made.extend(join_all((0..3).map(async |_| api.sign_in("ann").await.session_id)).await);
        api.sign_in("bob").await;
        clock.advance(SECOND);
    }

    let mut request = pb::ListSessionsRequest {
        subject: "ann".into(),
        page_size: 4,
        ..Default::default()
    };
    let mut listed = Vec::new();
    loop {
        let page = api
            .sessions()
            .list_sessions(request.clone())
            .await
            .unwrap()
            .into_inner();
        assert!(page.sessions.len() <= 4 && listed.len() <= made.len());
        if let Some(last) = page.sessions.last() {
            api.revoke(Target::SessionId(last.session_id.clone()))
                .await
                .unwrap();
        }
        listed.extend(page.sessions);
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            break;
        }
    }
    assert!(listed.is_sorted_by_key(|session| Time::from(session.created_at.unwrap())));
    let mut listed: Vec<_> = listed
        .into_iter()
        .map(|session| session.session_id)
        .collect();
    listed.sort();
    made.sort();
    assert_eq!(listed, made);
}

#[tokio::test]
async fn sessions_are_found_by_subject_by_device_or_by_both() {
    let authority = Authority::start().await;
    let api = authority.admin();
    for (subject, device) in [("ann", "phone"), ("ann", "tablet"), ("bob", "tablet")] {
        api.issue(pb::IssueRequest {
            device_id: device.into(),
            ..login(subject)
        })
        .await
        .unwrap();
    }
    for (subject, device, count) in [
        ("ann", "", 2),
        ("", "tablet", 2),
        ("ann", "tablet", 1),
        ("bob", "phone", 0),
    ] {
        let request = pb::ListSessionsRequest {
            subject: subject.into(),
            device_id: device.into(),
            ..Default::default()
        };
        let page = api
            .sessions()
            .list_sessions(request)
            .await
            .unwrap()
            .into_inner();
        assert_eq!(page.sessions.len(), count, "{subject:?} on {device:?}");
    }
}
