//! From the first request to the cookie.

use super::*;
use countersign_tests::browser::encode;

#[tokio::test]
async fn two_tabs_finish_in_either_order_even_if_one_overwrote_the_others_cookie() {
    let mut site = Site::start("", "").await;
    for (order, raced) in [
        ([0, 1], false),
        ([1, 0], false),
        ([0, 1], true),
        ([1, 0], true),
    ] {
        let mut tab = site.tab();
        let first = tab.open("/0").await;
        if raced {
            tab.0.cookies.clear();
        }
        let sent = [first, tab.open("/1").await];
        for at in order {
            let mut back = tab.open(&site.authorize(&sent[at]).await).await;
            if raced && back.header("location").starts_with(ISSUER) {
                back = tab.open(&site.authorize(&back).await).await;
            }
            assert_eq!(back.header("location"), format!("{SITE}/{at}"));
            assert_eq!(tab.fetch("/").await.status, 200);
        }
    }
}

#[tokio::test]
async fn only_a_navigation_is_redirected_and_a_hundred_leave_one_small_cookie() {
    let site = Site::start("", "").await;
    let mut tab = site.tab();
    let page = ("accept", "text/html,*/*");
    for (method, headers) in [
        ("GET", &[("sec-fetch-mode", "cors"), page][..]),
        ("GET", &[("x-requested-with", "XMLHttpRequest"), page]),
        ("GET", &[("authorization", "Bearer junk"), page]),
        ("GET", &[("accept", "*/*")]),
        ("POST", &[("sec-fetch-mode", "navigate"), page]),
    ] {
        assert_eq!(
            tab.send(method, "/", headers).await.status,
            401,
            "{headers:?}"
        );
        assert!(tab.0.cookies.is_empty());
    }
    for number in 0..100 {
        assert_eq!(
            tab.send("GET", &format!("/{number}"), &[page]).await.status,
            302
        );
    }
    assert_eq!(tab.0.cookies.len(), 1);
    assert!(tab.0.cookies.values().all(|value| value.len() < 100));
}

#[tokio::test]
async fn the_way_back_is_a_local_path_at_the_public_url_whatever_the_headers_say() {
    let mut site = Site::start("", "").await;
    let headers = [
        ("sec-fetch-mode", "navigate"),
        ("x-forwarded-host", "other.test"),
        ("x-forwarded-proto", "http"),
        ("x-forwarded-uri", "//other.test"),
        ("forwarded", "host=other.test"),
    ];
    let foreign = [
        "//x",
        "/\\x",
        "/\t/x",
        "/%09/x",
        "/%20/x",
        "/%2fx",
        "https://x",
        "@x",
        ".x",
    ];
    let foreign = foreign.map(|path| (path, "/"));
    for (asked, expected) in foreign.into_iter().chain([("/a b?c=é", "/a%20b?c=%C3%A9")]) {
        let mut tab = site.tab();
        let path = format!("/_countersign/sign-in?{}", encode(&[("return_to", asked)]));
        let sent = tab.send("GET", &path, &headers).await;
        let back = tab
            .send("GET", &site.authorize(&sent).await, &headers)
            .await;
        assert_eq!(
            back.header("location"),
            format!("{SITE}{expected}"),
            "{asked}"
        );
        let cookie = back.header("set-cookie");
        for part in ["__Host-", "; HttpOnly", "; SameSite=Lax", "; Secure"] {
            assert_says(cookie, part);
        }
    }
}

#[tokio::test]
async fn a_callback_signs_in_no_browser_but_the_one_that_began_it() {
    let mut site = Site::start("", "").await;
    let (mut own, mut other) = (site.tab(), site.tab());
    let callback = site.authorize(&own.open("/").await).await;
    other.open("/").await;
    assert!(
        other
            .open(&callback)
            .await
            .header("location")
            .starts_with(ISSUER)
    );
    assert_eq!(other.fetch("/").await.status, 401);

    let mixed_up = own
        .open(&callback.replace("issuer.test", "other.test"))
        .await;
    assert_says(&mixed_up.body, "another issuer");
    assert_eq!(
        own.open("/_countersign/callback?state=junk").await.status,
        400
    );
    assert_eq!(own.open(&callback).await.status, 302);
    // By the Back button.
    assert_eq!(
        own.open(&callback).await.header("location"),
        format!("{SITE}/")
    );
    assert_eq!(own.fetch("/").await.status, 200);
}

#[tokio::test]
async fn a_lost_cookie_costs_one_more_round_and_a_browser_that_keeps_none_is_told_so() {
    let mut site = Site::start("", "").await;
    let mut tab = site.tab();
    let callback = site.authorize(&tab.open("/").await).await;
    tab.clone().open(&callback).await;
    let callback = site.authorize(&tab.open("/").await).await;
    tab.open(&callback).await;
    assert_eq!(tab.fetch("/").await.status, 200);

    let callback = site.authorize(&site.tab().open("/").await).await;
    let callback = site.authorize(&site.tab().open(&callback).await).await;
    assert_says(
        &site.tab().open(&callback).await.body,
        "Are cookies blocked",
    );

    let mut tab = site.tab();
    let stopped = until("the loop to be stopped", async || {
        let callback = site.authorize(&tab.open("/").await).await;
        Some(tab.clone().open(&callback).await).filter(|reply| reply.status != 302)
    });
    assert_says(&stopped.await.body, "does not get or keep our cookie");
}

#[tokio::test]
async fn a_wrong_secret_or_audience_gets_a_page_that_says_so_and_no_loop() {
    let mut site = Site::start("", "").await;
    let elsewhere = table(&site.authority, "shop", SITE, "--audience other").await;
    let wrong_secret = site.config.replace("wiki.secret", "shop.secret");
    for (config, words) in [
        (elsewhere, "none of the sidecar's audiences"),
        (wrong_secret, "secret"),
    ] {
        let proxy = Fronted::start(site.sidecar.clone(), &config).await;
        let mut tab = Tab::at(&[proxy.address()]);
        let callback = site.authorize(&tab.open("/").await).await;
        let page = tab.open(&callback).await;
        assert_eq!(page.status, 403);
        assert_says(&page.body, words);
    }
}
