//! Each key of the rules.

use super::Ways;
use crate::prelude::*;

#[tokio::test]
async fn the_most_specific_route_decides_and_the_default_is_protected() {
    let ways = Ways::start(
        "routes = [
            { path = '/', exact = true, access = 'public' },
            { path = '/docs/drafts' },
            { path = '/docs', methods = ['get'], access = 'public' },
            { path = '/docs', scopes = ['write'] },
        ]",
    )
    .await;
    for line in [
        "GET /",
        "GET /?q",
        "GET /docs",
        "HEAD /docs/",
        "GET /docs/a%20b",
        "GET /docs/draftsman",
    ] {
        ways.expect(200, line, "", &[]).await;
    }
    for line in ["GET /other", "POST /docs", "GET /docs/drafts/1"] {
        ways.expect(401, line, "", &[]).await;
    }
    let reader = ways.token(&[], json!({})).await;
    ways.expect(200, "GET /docs/drafts/1", &reader, &[]).await;
    ways.expect(403, "POST /docs/1", &reader, &[]).await;
    ways.expect(
        403,
        "GET /docs/1",
        &reader,
        &[("x-http-method-override", "DELETE")],
    )
    .await;
}

#[tokio::test]
async fn a_public_route_ignores_a_token_and_an_optional_one_checks_it() {
    let ways = Ways::start(
        "routes = [{path = '/public', access = 'public'}, {path = '/feed', access = 'optional'}]",
    )
    .await;
    let token = ways.token(&[], json!({})).await;
    for token in ["", "junk", &token] {
        assert_eq!(ways.identity("GET /public", token, &[]).await, json!({}));
    }
    assert_eq!(ways.identity("GET /feed", "", &[]).await, json!({}));
    assert_eq!(
        ways.identity("GET /feed", &token, &[]).await["x-auth-subject"],
        "ann"
    );
    ways.expect(401, "GET /feed", "junk", &[]).await;
    ways.authority
        .admin()
        .revoke_confirmed(Target::Token(token.clone()))
        .await;
    ways.expect(401, "GET /feed", &token, &[]).await;
}

#[tokio::test]
async fn a_route_needs_every_scope_and_one_value_of_each_claim() {
    let ways = Ways::start(
        "routes = [{path = '/', scopes = ['a', 'b'], claims = {role = ['owner', 'editor'], 'org.id' = '7'}}]",
    )
    .await;
    for (status, scopes, custom) in [
        (
            200,
            &["a", "b"][..],
            json!({"role": "editor", "org": {"id": 7}}),
        ),
        (
            200,
            &["c", "b", "a"],
            json!({"role": ["viewer", "owner"], "org.id": "7"}),
        ),
        (
            403,
            &["a", "bb"],
            json!({"role": "editor", "org": {"id": 7}}),
        ),
        (
            403,
            &["a", "b"],
            json!({"role": "Editor", "org": {"id": 7}}),
        ),
        (
            403,
            &["a", "b"],
            json!({"role": "editor", "org": {"id": 70}}),
        ),
        (403, &["a", "b"], json!({"role": "editor"})),
    ] {
        for reply in ways
            .expect(status, "GET /x", &ways.token(scopes, custom).await, &[])
            .await
        {
            assert!(
                status == 200
                    || reply
                        .header("www-authenticate")
                        .contains("insufficient_scope")
            );
        }
    }
}

#[tokio::test]
async fn a_parameter_guards_its_route_and_can_be_tied_to_a_claim() {
    for parameter in ["{id}", ":id"] {
        let route =
            "path = '/orgs/ID/billing', scopes = 'pay', path_claims = {id = 'organization_id'}"
                .replace("ID", parameter);
        let ways = Ways::start(&format!("routes = [{{{route}}}]")).await;
        let payer = ways
            .token(&["pay"], json!({"organization_id": "a b"}))
            .await;
        for (status, path) in [
            (200, "/orgs/a%20b/billing"),
            (200, "/orgs/a%20b/billing/files/x%2Fy"),
            (200, "/orgs/other/news"),
            (403, "/orgs/other/billing"),
            (403, "/orgs/A%20B/billing"),
            (403, "/ORGS/other/Billing/"),
            (403, "/orgs/a%20b;other/billing"),
            (403, "/orgs/a%20b%2Fother/billing"),
            (403, "/orgs//billing"),
            (400, "/orgs/a%20b/billing/../../other/billing"),
        ] {
            ways.expect(status, &format!("GET {path}"), &payer, &[])
                .await;
        }
        ways.expect(
            403,
            "GET /orgs/a%20b/billing",
            &payer,
            &[("x-original-url", "/orgs/other/billing")],
        )
        .await;
        for (scopes, custom) in [
            (&[][..], json!({"organization_id": "a b"})),
            (&["pay"], json!({})),
        ] {
            ways.expect(
                403,
                "GET /orgs/a%20b/billing",
                &ways.token(scopes, custom).await,
                &[],
            )
            .await;
        }
    }
}

#[tokio::test]
async fn a_route_can_demand_an_objects_key_and_a_claim_below_a_name_with_dots() {
    let ways =
        Ways::start("routes = [{path = '/', claims = {'example.com.roles' = 'admin'}}]").await;
    for (status, roles) in [
        (200, json!({"admin": {"7": "a.test"}})),
        (403, json!({"user": "admin"})),
        (403, json!({"admin": false})),
    ] {
        ways.expect(
            status,
            "GET /",
            &ways
                .token(&[], json!({"example.com": {"roles": roles}}))
                .await,
            &[],
        )
        .await;
    }
}

#[tokio::test]
async fn chosen_claims_go_to_chosen_headers() {
    let rules = "claim_headers = {auth-name = 'name', auth-org = 'org.id', auth-teams = 'teams', auth-none = 'none'}";
    let ways = Ways::start(rules).await;
    let token = ways
        .token(
            &[],
            json!({"name": "č\r\nx: y", "org": {"id": 7}, "teams": ["a,b", "c"]}),
        )
        .await;
    let seen = ways
        .identity("GET /", &token, &[("auth-none", "mine")])
        .await;
    assert_eq!(
        [&seen["auth-name"], &seen["auth-org"], &seen["auth-teams"]],
        ["%C4%8D%0D%0Ax: y", "7", "a%2Cb,c"]
    );
    assert_eq!(seen.get("auth-none"), None);
}

#[tokio::test]
async fn a_token_comes_from_the_header_or_else_the_named_cookie() {
    let ways = Ways::start("token_cookie = 'at'").await;
    let token = ways.token(&[], json!({})).await;
    for (status, bearer, cookie) in [
        (200, "", format!("a=1; at={token}; b=2")),
        (200, "", format!("at=\"{token}\"")),
        (200, &token, "at=junk".into()),
        (401, "junk", format!("at={token}")),
        (401, "", format!("cat={token}; at=")),
        (400, "", format!("at={token}; at=junk")),
    ] {
        ways.expect(status, "GET /", bearer, &[("cookie", &cookie)])
            .await;
    }
}

#[tokio::test]
async fn a_page_of_another_origin_cannot_act_with_the_cookie() {
    let ways = Ways::start("token_cookie = 'at'\ntrusted_origins = ['https://app.test']").await;
    let token = ways.token(&[], json!({})).await;
    let (cookie, other) = (format!("at={token}"), ("origin", "https://other.test"));
    for (status, line, headers) in [
        (403, "POST /", &[other][..]),
        (403, "POST /", &[("origin", "null")]),
        (403, "DELETE /", &[("sec-fetch-site", "same-site")]),
        (403, "GET /", &[other, ("sec-websocket-version", "13")]),
        (200, "GET /", &[other, ("sec-fetch-site", "cross-site")]),
        (200, "POST /", &[]),
        (200, "POST /", &[("origin", "http://localhost")]),
        (200, "POST /", &[("sec-fetch-site", "same-origin")]),
        (
            200,
            "POST /",
            &[
                ("origin", "https://app.test"),
                ("sec-fetch-site", "cross-site"),
            ],
        ),
    ] {
        ways.expect(
            status,
            line,
            "",
            &[headers, &[("cookie", &cookie)]].concat(),
        )
        .await;
    }
    ways.expect(200, "POST /", &token, &[other]).await;
}
