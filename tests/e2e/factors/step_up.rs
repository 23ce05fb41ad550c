//! Routes that demand `acr` and `max_auth_age`.

use super::*;
use crate::sign_in::{SITE, Site};

const ROUTES: &str = "routes = [{ path = '/pay', acr = 'aal2', max_auth_age = '2m' }, { path = '/any', acr = 'aal1' }]";

fn proved(time: Time, acr: &str) -> pb::IssueRequest {
    pb::IssueRequest {
        auth_time: Some(time.into()),
        amr: vec!["pwd".into()],
        acr: acr.into(),
        ..login("ann")
    }
}

#[tokio::test]
async fn a_route_goes_by_auth_time_and_acr_on_a_cache_hit_too_and_no_refresh_raises_them() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let proxy = Fronted::start(Sidecar::builder(&authority).clock(&clock), ROUTES).await;
    let api = authority.admin();
    let strong = api.issue(proved(clock.now(), "aal2")).await.unwrap();
    let weak = api
        .issue(proved(clock.now(), "aal1"))
        .await
        .unwrap()
        .access_token;
    let unknown = api.sign_in("ann").await.access_token;
    for (token, statuses) in [
        (&strong.access_token, [200, 200]),
        (&weak, [401, 200]),
        (&unknown, [401, 401]),
    ] {
        assert_eq!(
            [
                proxy.get("/pay", token).await.status,
                proxy.get("/any", token).await.status
            ],
            statuses
        );
    }

    clock.advance(3 * MINUTE);
    let refreshed = api.refresh(&strong.refresh_token).await.unwrap();
    for token in [&strong.access_token, &refreshed.access_token] {
        let reply = proxy.get("/pay", token).await;
        assert_eq!(reply.status, 401);
        for part in [
            "error=\"insufficient_user_authentication\"",
            "acr_values=\"aal2\"",
            "max_age=\"120\"",
        ] {
            assert_says(reply.header("www-authenticate"), part);
        }
    }
}

#[tokio::test]
async fn a_callers_own_claims_may_have_those_names_only_where_the_login_has_not() {
    let authority = Authority::start().await;
    let (api, now) = (authority.admin(), Clock::system().now());
    let own = || claims(json!({"acr": "gold"}));
    let pair = api
        .issue(pb::IssueRequest {
            claims: own(),
            ..login("ann")
        })
        .await
        .unwrap();
    assert_eq!(jwt::payload(&pair.access_token)["acr"], "gold");
    for wrong in [
        pb::IssueRequest {
            claims: own(),
            ..proved(now, "aal1")
        },
        proved(now + DAY, ""),
        proved(now, "a b"),
    ] {
        assert_eq!(refusal(api.issue(wrong).await), Reason::InvalidArgument);
    }
    let issued = cli(
        &authority,
        "token issue --subject ann --audience api --acr aal1 --amr pwd",
    )
    .await;
    let claims = jwt::payload(text(&issued, "access_token"));
    assert!(claims["auth_time"].as_i64() >= Some(now.seconds()) && claims["amr"] == json!(["pwd"]));
    let raise = [
        "session",
        "set-claims",
        text(&claims, "sid"),
        "--claims",
        r#"{"acr": "aal2"}"#,
    ];
    assert_says(&authority.cli(&raise).await.failure(), "the login has set");
}

#[tokio::test]
async fn a_browser_is_sent_to_prove_itself_and_back() {
    let (authority, _, clock) = start("").await;
    let sidecar = Sidecar::builder(&authority).clock(&clock);
    let mut site = Site::on(authority, sidecar, ROUTES).await;
    let mut tab = site.signed_in().await;
    assert_eq!(tab.fetch("/pay").await.status, 401);

    let page = site
        .ann
        .get(tab.open("/pay").await.header("location"))
        .await;
    let page = openid::sign_in(&mut site.ann, &page, ANN).await;
    let page = site.ann.submit(&page, "/account/factors/app", &[]).await;
    let secret = page
        .link("open the app on this device")
        .split(['=', '&'])
        .nth(1)
        .unwrap()
        .to_owned();
    let phone = Phone {
        secret,
        recovery: Vec::new(),
        clock: clock.clone(),
    };
    let page = site
        .ann
        .submit(
            &page,
            "/account/factors/confirm",
            &[("code", &phone.next_code())],
        )
        .await;
    let mut returned = site.ann.get(&page.link("I have saved them")).await;
    for _ in 0..2 {
        let back = tab
            .open(returned.location().strip_prefix(SITE).unwrap())
            .await;
        assert_eq!(back.header("location"), format!("{SITE}/pay"));
        assert_eq!(tab.open("/pay").await.status, 200);

        clock.advance(100 * SECOND);
        let page = site
            .ann
            .get(tab.open("/pay").await.header("location"))
            .await;
        let page = openid::sign_in(&mut site.ann, &page, ANN).await;
        returned = phone.answer(&mut site.ann, &page).await;
    }
}

#[tokio::test]
async fn a_level_that_the_authority_cannot_give_ends_in_a_page_and_no_loop() {
    let mut site = Site::start("", "routes = [{ path = '/vault', acr = 'gold' }]").await;
    let mut tab = site.signed_in().await;
    let callback = site.authorize(&tab.open("/vault").await).await;
    let callback = site.authorize(&tab.open(&callback).await).await;
    assert_says(&tab.open(&callback).await.body, "stronger way");
    assert_eq!(tab.fetch("/").await.status, 200);
}
