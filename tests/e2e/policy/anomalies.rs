use super::*;

const HOME: &str = "192.0.2.10";
const ABROAD: &str = "198.51.100.10";
const CHROME: &str = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/120.0.6099.71 Safari/537.36";
const NEWER: &str = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 Chrome/121.0.6167.85 Safari/537.36";
const FIREFOX: &str =
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:121.0) Gecko/20100101 Firefox/121.0";

fn from(ip: &str, user_agent: &str) -> pb::RefreshRequest {
    pb::RefreshRequest {
        ip: ip.into(),
        user_agent: user_agent.into(),
        ..Default::default()
    }
}

fn stepped_up(ip: &str, user_agent: &str) -> pb::RefreshRequest {
    pb::RefreshRequest {
        step_up_done: true,
        ..from(ip, user_agent)
    }
}

async fn sign_in_from(api: &Api, profile: &str, ip: &str) -> pb::TokenPair {
    api.issue(pb::IssueRequest {
        ip: ip.into(),
        user_agent: CHROME.into(),
        ..on(profile, "ann", "")
    })
    .await
    .unwrap()
}

#[tokio::test]
async fn only_another_network_or_another_browser_is_an_anomaly() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let api = authority.admin();
    for (before, ip, user_agent, is_anomaly) in [
        (HOME, HOME, NEWER, false),
        (HOME, HOME, FIREFOX, true),
        (HOME, "192.0.2.255", CHROME, false),
        (HOME, "::ffff:192.0.2.77", CHROME, false),
        (HOME, "192.0.3.10", CHROME, true),
        (HOME, "2001:db8::1", CHROME, true),
        (
            "2001:db8::1",
            "2001:db8::ffff:ffff:ffff:ffff",
            CHROME,
            false,
        ),
        ("2001:db8::1", "2001:db8:0:1::1", CHROME, true),
        (HOME, "", "", false),
        ("", ABROAD, CHROME, false),
        (HOME, "10.9.9.9", CHROME, false),
        (HOME, "fd12::1", CHROME, false),
        (HOME, "203.0.113.7", CHROME, false),
        (HOME, "203.0.113.8", CHROME, true),
        (HOME, "10.9.9.9", FIREFOX, true),
        ("10.9.9.9", ABROAD, CHROME, true),
    ] {
        let pair = sign_in_from(&api, "careful", before).await;
        let refused = api
            .refresh_with(&pair.refresh_token, from(ip, user_agent))
            .await
            .err();
        let expected = is_anomaly.then_some(Reason::StepUpRequired);
        assert_eq!(
            refused.and_then(|status| Reason::of(&status)),
            expected,
            "{before} to {ip} with {user_agent}"
        );
    }
}

#[tokio::test]
async fn under_log_an_anomaly_is_logged_and_the_session_follows_the_user() {
    let site = Site::start().await;
    let pair = sign_in_from(&site.api, "default", HOME).await;
    let pair = site
        .api
        .refresh_with(&pair.refresh_token, from(ABROAD, CHROME))
        .await
        .unwrap();
    let pair = site
        .api
        .refresh_with(&pair.refresh_token, from(ABROAD, NEWER))
        .await
        .unwrap();
    assert_eq!(site.standing([&pair]).await, [true]);
    let [session] = site
        .api
        .sessions_of("ann")
        .await
        .unwrap()
        .try_into()
        .unwrap();
    assert_eq!([session.ip, session.user_agent], [ABROAD, NEWER]);

    eventually("the warning", async || {
        site.authority.log().contains("anomaly")
    })
    .await;
    let log = site.authority.log();
    let [line] = log
        .lines()
        .filter(|line| line.contains("anomaly"))
        .collect::<Vec<_>>()[..]
    else {
        panic!("{log}")
    };
    assert!(
        [&pair.session_id, HOME, ABROAD]
            .iter()
            .all(|part| line.contains(part)),
        "{line}"
    );
}

#[tokio::test]
async fn under_step_up_the_token_stays_unused_until_the_caller_has_checked_the_user() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(PROFILES)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let pair = sign_in_from(&api, "careful", HOME).await;
    let before = api.sessions_of("ann").await.unwrap();
    for _ in 0..2 {
        assert_eq!(
            refusal(
                api.refresh_with(&pair.refresh_token, from(ABROAD, FIREFOX))
                    .await
            ),
            Reason::StepUpRequired
        );
        // Far past the grace window, so a token that had been used would now end its session.
        clock.advance(2 * MINUTE);
    }
    assert_eq!(api.sessions_of("ann").await.unwrap(), before);
    assert_eq!(api.verdict(&pair.access_token).await, Ok(()));

    let next = api
        .refresh_with(&pair.refresh_token, stepped_up(ABROAD, FIREFOX))
        .await
        .unwrap();
    let retry = api
        .refresh_with(&pair.refresh_token, stepped_up(ABROAD, FIREFOX))
        .await
        .unwrap();
    assert_eq!(retry.refresh_token, next.refresh_token);
    api.refresh_with(&next.refresh_token, from(ABROAD, FIREFOX))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_used_token_from_elsewhere_needs_a_step_up_in_the_grace_window_and_is_reuse_after_it() {
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(PROFILES)
        .clock(&clock)
        .start()
        .await;
    let api = authority.admin();
    let used = sign_in_from(&api, "careful", HOME).await.refresh_token;
    api.refresh_with(&used, from(HOME, CHROME)).await.unwrap();
    assert_eq!(
        refusal(api.refresh_with(&used, from(ABROAD, CHROME)).await),
        Reason::StepUpRequired
    );
    clock.advance(MINUTE);
    assert_eq!(
        refusal(api.refresh_with(&used, stepped_up(ABROAD, CHROME)).await),
        Reason::TokenReused
    );
}

#[tokio::test]
async fn under_revoke_an_anomaly_ends_that_session_even_after_a_step_up() {
    let site = Site::start().await;
    let bystander = sign_in_from(&site.api, "strict", HOME).await;
    for details in [
        from(ABROAD, CHROME),
        from(HOME, FIREFOX),
        stepped_up(ABROAD, CHROME),
    ] {
        let pair = sign_in_from(&site.api, "strict", HOME).await;
        assert_eq!(
            refusal(site.api.refresh_with(&pair.refresh_token, details).await),
            Reason::TokenRevoked
        );
        assert_eq!(site.standing([&pair, &bystander]).await, [false, true]);
    }
}

#[tokio::test]
async fn a_session_may_come_home_from_a_trusted_network_but_not_go_on_from_it() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let api = authority.admin();
    let mut pair = sign_in_from(&api, "strict", HOME).await;
    for ip in ["10.1.1.1", "10.2.2.2", HOME, "10.1.1.1"] {
        pair = api
            .refresh_with(&pair.refresh_token, from(ip, CHROME))
            .await
            .unwrap();
    }
    assert_eq!(
        refusal(
            api.refresh_with(&pair.refresh_token, from(ABROAD, CHROME))
                .await
        ),
        Reason::TokenRevoked
    );
}
