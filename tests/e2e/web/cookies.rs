use super::*;

const APP: &str = "https://app.example.com";
const ATTRIBUTES: &str = "HttpOnly; Secure; SameSite=Strict";

/// Each `Set-Cookie`, as its `name=value` and its attributes.
fn set_by(reply: &Reply) -> Vec<(String, String)> {
    let headers = reply.headers.get_all("set-cookie").iter();
    let parts = headers.map(|header| header.to_str().unwrap().split_once("; ").unwrap());
    parts
        .map(|(pair, attributes)| (pair.into(), attributes.into()))
        .collect()
}

#[tokio::test]
async fn tokens_travel_only_in_guarded_cookies_which_signing_out_clears() {
    let (clock, config) = (
        frozen_clock(),
        config("cookies = true\ncookie_domain = 'example.com'"),
    );
    let (_authority, web) = launch(Authority::builder().config(config).clock(&clock)).await;
    let expected = |access: u32, refresh: u32| {
        [
            // The host's own, from before `cookie_domain` was set.
            format!("Max-Age=0; Path=/; {ATTRIBUTES}"),
            format!("Max-Age={access}; Path=/; Domain=example.com; {ATTRIBUTES}"),
            format!("Max-Age={refresh}; Path=/api/auth/logout; {ATTRIBUTES}"),
            format!("Max-Age={refresh}; Path=/api/auth/refresh; {ATTRIBUTES}"),
        ]
    };
    let granted = |reply: Reply| {
        let (pairs, attributes): (Vec<_>, Vec<_>) = set_by(&reply).into_iter().unzip();
        assert_eq!(ok(reply)["tokens"], json!({"expiresIn": 900}));
        assert_eq!(attributes, expected(900, 604_800));
        pairs[1..].to_vec()
    };
    let first = granted(web.register(ANN, PASSWORD).await);
    ok(web
        .with("cookie", &format!("theme=dark; {}", first[0]))
        .get("/me")
        .await);
    let planted = web.with("cookie", &format!("access_token=planted; {}", first[0]));
    refused(planted.get("/me").await, 400, "INVALID_ARGUMENT");
    let second = granted(
        web.with("cookie", &first[2])
            .post("/refresh", Value::Null)
            .await,
    );

    clock.advance(20 * MINUTE);
    let browser = web.with("cookie", &second[..2].join("; "));
    refused(browser.get("/me").await, 401, "TOKEN_EXPIRED");
    for status in [200, 401] {
        let reply = browser.post("/logout", Value::Null).await;
        let (pairs, attributes): (Vec<_>, Vec<_>) = set_by(&reply).into_iter().unzip();
        assert_eq!(reply.status, status);
        assert_eq!(
            pairs,
            [
                "access_token=",
                "access_token=",
                "refresh_token=",
                "refresh_token="
            ]
        );
        assert_eq!(attributes, expected(0, 0));
    }
    refused(
        browser.post("/refresh", Value::Null).await,
        401,
        "TOKEN_REVOKED",
    );
}

#[tokio::test]
async fn a_token_too_big_for_a_cookie_is_an_error_when_it_is_issued() {
    let audience: Vec<_> = (0..32).map(|n| format!("{n}{}", "a".repeat(100))).collect();
    let (authority, web) = start(&format!("cookies = true\naudience = {audience:?}")).await;
    for reply in [
        web.register(ANN, PASSWORD).await,
        web.login(ANN, PASSWORD).await,
    ] {
        assert_eq!(set_by(&reply), []);
        assert!(refused(reply, 409, "FAILED_PRECONDITION").contains("cookie"));
    }
    assert_eq!(authority.rows("sessions").await, 0);
}

#[tokio::test]
async fn a_token_that_outgrows_its_cookie_is_an_error_at_the_refresh() {
    let (authority, web) = start("cookies = true").await;
    let cookies = set_by(&web.register(ANN, PASSWORD).await);
    let claims = jwt::payload(cookies[0].0.strip_prefix("access_token=").unwrap());
    authority
        .admin()
        .set_claims(
            claims["sid"].as_str().unwrap(),
            json!({"groups": "g".repeat(3200)}),
        )
        .await
        .unwrap();
    let reply = web
        .with("cookie", &cookies[2].0)
        .post("/refresh", Value::Null)
        .await;
    assert_eq!(set_by(&reply), []);
    assert!(refused(reply, 409, "FAILED_PRECONDITION").contains("cookie"));
}

#[tokio::test]
async fn only_this_origin_and_the_listed_ones_may_write_and_only_the_listed_get_cors() {
    let (_authority, web) = start(&format!("cookies = true\nallowed_origins = ['{APP}']")).await;
    let ann = web.with("cookie", &set_by(&web.register(ANN, PASSWORD).await)[0].0);
    let rename = async |page: &Visitor| page.send("PUT", "/profile", json!({"name": "Anne"})).await;

    for origin in [
        "https://blog.example.com",
        "https://app.example.com.example.net",
        "http://app.example.com",
        "null",
    ] {
        let page = ann.with("origin", origin);
        for page in [
            page.with("sec-fetch-site", "same-site"),
            page.with("sec-fetch-site", "cross-site"),
            page.clone(),
        ] {
            refused(rename(&page).await, 403, "FORBIDDEN");
            refused(page.login(ANN, PASSWORD).await, 403, "FORBIDDEN");
        }
        for reply in [
            page.get("/me").await,
            page.raw("OPTIONS", "/profile", "").await,
        ] {
            assert!(
                !reply.headers.contains_key("access-control-allow-origin"),
                "{reply:?}"
            );
        }
    }
    assert_eq!(ok(ann.get("/me").await)["user"]["name"], "Ann");
    ok(rename(&ann.with("origin", "http://localhost")).await);
    ok(rename(
        &ann.with("origin", "https://auth.example.com")
            .with("sec-fetch-site", "same-origin"),
    )
    .await);

    let app = ann.with("origin", APP).with("sec-fetch-site", "same-site");
    let preflight = app
        .with("access-control-request-method", "PUT")
        .raw("OPTIONS", "/profile", "")
        .await;
    assert!(
        preflight
            .header("access-control-allow-methods")
            .contains("PUT")
    );
    for (reply, status) in [
        (preflight, 204),
        (rename(&app).await, 200),
        (app.login(ANN, "wrong").await, 401),
    ] {
        let names = [
            "access-control-allow-origin",
            "access-control-allow-credentials",
            "vary",
        ];
        assert_eq!(
            (reply.status, names.map(|name| reply.header(name))),
            (status, [APP, "true", "origin"])
        );
    }
}
