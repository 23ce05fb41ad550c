//! A browser's session and its grants, under the rules of every session.

use super::*;

#[tokio::test]
async fn grants_count_against_the_limit_and_the_browsers_session_does_not() {
    for (on_limit, is_first_kept) in [("evict_oldest", false), ("reject", true)] {
        let profile = format!("[profiles.default]\nmax_sessions = 1\non_limit = '{on_limit}'");
        let authority = start(&profile).await;
        let app = App::create(&authority, "shop").await;
        let first = app
            .tokens(&mut registered(&authority, ANN).await, &[])
            .await;
        let mut other = signed_in(&authority, ANN).await;
        assert!(app.has_session(&first).await);
        let second = app.redeem(&app.ask(&mut other, &[]).await, &[]).await;
        assert_eq!(second.body.contains("SESSION_LIMIT"), is_first_kept);
        assert_eq!(app.has_session(&first).await, is_first_kept);
        assert!(is_signed_in(&mut other).await);
    }
}

#[tokio::test]
async fn revoking_a_browsers_session_takes_its_grants_and_codes_along_under_one_confirmation() {
    let authority = start("").await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let app = App::create(&authority, "shop").await;
    let mut stolen = registered(&authority, ANN).await;
    let tokens = app.tokens(&mut stolen, &[]).await;
    let code = app.ask(&mut stolen, &[]).await;
    let spared = app.tokens(&mut signed_in(&authority, ANN).await, &[]).await;

    let sessions = api.sessions_of(text(&identity(&tokens), "sub")).await;
    let browser = sessions.unwrap().remove(0);
    assert_eq!(browser.client_id, "(pages)");
    api.revoke_confirmed(Target::SessionId(browser.session_id))
        .await;
    let verdict = sidecar.verdict(access(&tokens)).await;
    assert_eq!(verdict, Err(Reason::TokenRevoked));
    refused(app.redeem(&code, &[]).await, "invalid_grant");
    assert!(!is_signed_in(&mut stolen).await);
    assert!(app.has_session(&spared).await);
}

async fn race(authority: &Authority, other: SocketAddr) {
    let api = authority.admin();
    registered(authority, ANN).await;
    for round in 0..9 {
        let app = App::create(authority, &format!("shop{round}")).await;
        let mut browser = signed_in(authority, ANN).await;
        let mut granted = vec![app.tokens(&mut browser, &[]).await];
        let page = browser.get("/account").await;
        let mut codes = Vec::new();
        for _ in 0..8 {
            codes.push(app.ask(&mut browser, &[]).await);
        }
        let redeem = async |(place, code): (u64, _)| {
            // Spread out, so that the end falls among them.
            tokio::time::sleep(Duration::from_millis(2 * place)).await;
            app.at(other).redeem(code, &[]).await
        };
        let end = async {
            let request = pb::DeleteApplicationRequest {
                name: app.name.clone(),
                ..Default::default()
            };
            let choice = [("application", &*app.name)];
            match round % 3 {
                0 => drop(browser.submit(&page, "/account/sign-out", &[]).await),
                1 => drop(
                    browser
                        .submit(&page, "/account/applications", &choice)
                        .await,
                ),
                _ => drop(
                    api.applications()
                        .delete_application(request)
                        .await
                        .unwrap(),
                ),
            }
        };
        let (replies, ()) = tokio::join!(join_all((0..).zip(&codes).map(redeem)), end);
        for reply in replies {
            match reply.status {
                200 => granted.push(reply.json()),
                status => assert!(matches!(status, 400 | 401), "{reply:?}"),
            }
        }
        for tokens in granted {
            let verdict = api.verdict(access(&tokens)).await;
            assert_eq!(verdict, Err(Reason::TokenRevoked));
        }
    }
}

#[tokio::test]
async fn no_grant_that_races_with_a_sign_out_a_removal_or_a_deletion_outlives_it() {
    let authority = start("").await;
    race(&authority, authority.http()).await;
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    let mut replicas = Replicas::start(stores.authority().config(config("")), 2).await;
    replicas.sort_by_key(|replica| !replica.admin_key_file().exists());
    race(&replicas[0], replicas[1].http()).await;
}

#[tokio::test]
async fn nothing_is_confirmed_that_a_redis_which_is_down_or_emptied_would_let_live() {
    let Some(stores) = Stores::with_redis().await else {
        return;
    };
    let redis = stores.redis.as_ref().unwrap();
    let link = Proxy::to(redis.address()).await;
    let url = Some(format!("redis://{}", link.address()));
    let builder = stores.authority_via(&stores.postgres.url(), url);
    let authority = builder.config(config("")).start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let app = App::create(&authority, "shop").await;
    let tokens = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    let lost = app.tokens(&mut signed_in(&authority, ANN).await, &[]).await;
    let sessions = api.sessions_of(text(&identity(&tokens), "sub")).await;
    let browser = Target::SessionId(sessions.unwrap().remove(0).session_id);

    link.cut();
    assert_eq!(
        refusal(api.revoke(browser.clone()).await),
        Reason::Unavailable
    );
    link.heal();
    eventually("a retry", async || {
        api.revoke(browser.clone()).await.is_ok()
    })
    .await;
    sidecar
        .comes_to(Err(Reason::TokenRevoked), access(&tokens))
        .await;

    let pattern = format!("KEYS *s:{}", session_of(&lost));
    let keys: Vec<String> = ask_redis(&redis.url(), &pattern).await.unwrap();
    let command = format!("DEL {}", keys[0]);
    ask_redis::<()>(&redis.url(), &command).await.unwrap();
    assert_eq!(
        cli(&authority, "app delete shop --wait 30s").await["confirmed"],
        true
    );
    assert_eq!(
        sidecar.verdict(access(&lost)).await,
        Err(Reason::TokenRevoked)
    );
}

#[tokio::test]
async fn a_sign_in_whose_reply_is_lost_leaves_one_session_and_a_waiting_tab_goes_on() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    let tokens = app.tokens(&mut browser, &[]).await;
    let page = app.ask(&mut browser, &[("prompt", "login")]).await;
    sign_in(&mut browser.clone(), &page, ANN).await;
    sign_in(&mut browser, &page, ANN).await;
    assert!(browser.get(&page.path).await.answer().contains_key("code"));
    let page = browser.get("/account").await;
    browser.submit(&page, "/account/sign-out", &[]).await;
    assert!(!app.has_session(&tokens).await);
}

#[tokio::test]
async fn a_browsers_session_lasts_while_it_is_used_and_no_longer_than_its_profile_allows() {
    let profile = "[profiles.default]\nrefresh_ttl = '2d'\nmax_lifetime = '4d'";
    let (authority, clock) = start_frozen(profile).await;
    let mut used = registered(&authority, ANN).await;
    let mut idle = signed_in(&authority, ANN).await;
    for _ in 0..3 {
        clock.advance(DAY);
        assert!(is_signed_in(&mut used).await);
    }
    assert!(!is_signed_in(&mut idle).await);
    clock.advance(DAY);
    assert!(!is_signed_in(&mut used).await);
}

#[tokio::test]
async fn an_anomaly_ends_a_browsers_session_but_an_applications_own_server_is_none() {
    let authority = start("[profiles.default]\non_anomaly = 'revoke'").await;
    let app = App::create(&authority, "shop").await;
    registered(&authority, ANN).await;
    let mut browser = Browser::new(&[authority.http()]);
    browser.headers = vec![("user-agent", "Firefox/140.0".into())];
    let page = app.ask(&mut browser, &[]).await;
    let returned = sign_in(&mut browser, &page, ANN).await;
    let tokens = ok(app.redeem(&returned, &[]).await);
    let refresh = [
        ("grant_type", "refresh_token"),
        ("refresh_token", text(&tokens, "refresh_token")),
    ];
    ok(app
        .send("/oauth/token", &[("user-agent", "Go/1.1")], &refresh)
        .await);

    let mut thief = browser.clone();
    thief.headers = vec![("user-agent", "curl/8.0".into())];
    assert!(!is_signed_in(&mut thief).await);
    assert!(!app.has_session(&tokens).await);
    assert_eq!(authority.admin().events_of("anomaly").await.len(), 1);
    assert!(!is_signed_in(&mut browser).await);
}
