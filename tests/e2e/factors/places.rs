//! Countries, and logins from somewhere new.

use super::*;
use inbox::Inbox;

const SWEDEN: &str = "192.0.2.1";
const JAPAN: &str = "203.0.113.1";

/// `more` continues the table `[accounts]`.
fn with_database(contents: &[u8], more: &str) -> (AuthorityBuilder, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    let top = format!(
        "country_database = {:?}\ntrusted_proxies = ['127.0.0.1']\n",
        file.path()
    );
    (
        Authority::builder().config(top + &openid::config(more)),
        file,
    )
}

async fn start(more: &str) -> (Authority, Visitor, Clock) {
    let (builder, _file) = with_database(
        &countries::database("country", &[(192, "SE"), (203, "JP")]),
        more,
    );
    let clock = frozen_clock();
    let authority = builder.clock(&clock).start().await;
    let web = Visitor::of(authority.http());
    (authority, web, clock)
}

#[tokio::test]
async fn sessions_and_events_show_a_country_and_a_refresh_from_another_is_an_anomaly() {
    let (authority, web, _) = start("").await;
    let api = authority.admin();
    let pair = api
        .issue(pb::IssueRequest {
            ip: SWEDEN.into(),
            ..login("ann")
        })
        .await
        .unwrap();
    assert_eq!(api.sessions_of("ann").await.unwrap()[0].country, "SE");
    cli(
        &authority,
        &format!("token refresh {} --ip {JAPAN}", pair.refresh_token),
    )
    .await;
    let anomaly = api.events_of("anomaly").await.remove(0);
    assert_eq!(
        (&*anomaly.reason, &*anomaly.country),
        ("the session's country changed", "JP")
    );
    assert_eq!(
        cli(&authority, "session list --subject ann").await["sessions"][0]["country"],
        "JP"
    );

    let grant = ok(web
        .with("x-forwarded-for", SWEDEN)
        .register(ANN, PASSWORD)
        .await);
    assert_eq!(
        ok(web.holding(&grant).get("/sessions").await)["sessions"][0]["country"],
        "SE"
    );
    let mut browser = openid::signed_in(&authority, ANN).await;
    browser.get("/account").await.says(200, "192.0.2.1 (SE)");
}

#[tokio::test]
async fn a_file_that_has_no_countries_stops_the_start() {
    let networks = countries::database("network", &[(192, "SE")]);
    for (contents, words) in [
        (&networks[..], "no countries"),
        (b"\x1f\x8b\x08", "unpack it"),
    ] {
        let (builder, _file) = with_database(contents, "");
        assert_says(&builder.build().refusal_to_start().await, words);
    }
}

#[tokio::test]
async fn a_login_from_a_new_country_or_device_is_mailed() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (_authority, web, _) =
        start(&format!("mail_when_unfamiliar = true\n{}", inbox.config())).await;
    let from = |ip, agent| web.with("x-forwarded-for", ip).with("user-agent", agent);
    ok(from(SWEDEN, "App/1").register(ANN, PASSWORD).await);
    for (ip, agent) in [
        ("192.9.9.9", "App/2"),
        (SWEDEN, "Other/1"),
        (SWEDEN, "Other/1"),
        (JAPAN, "App/2"),
    ] {
        ok(from(ip, agent).login(ANN, PASSWORD).await);
    }
    mailed(&inbox, "country (SE)").await;
    mailed(&inbox, "country (JP)").await;
    assert_eq!(
        inbox
            .mails()
            .iter()
            .filter(|mail| mail.to_string().contains("new device"))
            .count(),
        2
    );
}

#[tokio::test]
async fn a_browser_that_has_shown_the_factor_is_asked_again_only_when_something_is_new() {
    let (authority, web, clock) = start("[accounts.second_factor]\nask = 'when_unfamiliar'").await;
    let phone = Phone::of(&web, ANN, &clock).await;
    let mut browser = Browser::new(&[authority.http()]);
    let mut sign_in_from = async |ip: &str, is_asked: bool| {
        browser.headers = vec![("x-forwarded-for", ip.into())];
        let mut page = give_password(&mut browser).await;
        if is_asked {
            page = phone.answer(&mut browser, &page).await;
        }
        page.says(200, "Your account");
        // Having been spared is not enough to change a factor.
        let next = browser.submit(&page, "/account/factors/app", &[]).await;
        assert_eq!(next.path == "/account/sign-in", !is_asked);
        browser.submit(&page, "/account/sign-out", &[]).await;
    };
    sign_in_from(SWEDEN, true).await;
    sign_in_from("192.9.9.9", false).await;
    sign_in_from(JAPAN, true).await;
    sign_in_from(JAPAN, false).await;
    clock.advance(31 * DAY);
    sign_in_from(JAPAN, true).await;

    give_password(&mut Browser::new(&[authority.http()]))
        .await
        .says(200, "Confirm that it is you");
    for _ in 0..2 {
        phone.log_in(&web.with("user-agent", "App/1")).await;
    }
}
