//! What has gone wrong in front of other services. The cases about streams are in `proxy::live`.

use super::Ways;
use crate::prelude::*;

const RULES: &str = "
claim_headers = { x-auth-role = 'role' }
routes = [
    { path = '/public', access = 'public' },
    { path = '/optional', access = 'optional' },
    { path = '/admin', scopes = ['admin'] },
]";

#[tokio::test]
async fn the_service_sees_only_our_identity_headers_on_public_paths_too() {
    let ways = Ways::start(RULES).await;
    let token = ways.token(&[], json!({})).await;
    let ours = ways.identity("GET /", &token, &[]).await;
    assert_eq!(ours["x-auth-subject"], "ann");
    for headers in [
        &[("x-auth-subject", "root"), ("x-auth-subject", "admin")][..],
        &[("X_Auth_Subject", "root"), ("x.auth.scope", "admin")],
        &[("x-auth-role", "owner"), ("x_auth_role", "owner")],
        &[("connection", "x-auth-subject, X-Auth-Scope")],
    ] {
        assert_eq!(ways.identity("GET /", &token, headers).await, ours);
        for line in ["GET /public", "GET /optional"] {
            assert_eq!(ways.identity(line, "", headers).await, json!({}));
        }
    }
}

#[tokio::test]
async fn a_path_that_only_looks_public_is_not() {
    let ways = Ways::start(RULES).await;
    for path in [
        "/../admin",
        "/%2e%2e/admin",
        "/.%2E/admin",
        "/..%2fadmin",
        "/..;/admin",
        "/%252e%252e/admin",
        "/..\\admin",
    ] {
        ways.expect(400, &format!("GET /public{path}"), "", &[])
            .await;
    }
    for path in [
        "/publicity",
        "//public",
        "/public//x",
        "/public%2fx",
        "/public;x",
        "/PUBLIC",
        "/%70ublic",
        "/x?/public",
    ] {
        ways.expect(401, &format!("GET {path}"), "", &[]).await;
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_escapes_its_routes_demands() {
    let ways = Ways::start(RULES).await;
    let (user, admin) = (
        ways.token(&[], json!({})).await,
        ways.token(&["admin"], json!({})).await,
    );
    for path in [
        "/admin/",
        "//admin",
        "/ADMIN",
        "/%61dmin",
        "/admin;x/y",
        "/admin%2fy",
        "/admin?a=/../b",
    ] {
        ways.expect(403, &format!("GET {path}"), &user, &[]).await;
        for reply in ways.expect(200, &format!("GET {path}"), &admin, &[]).await {
            assert_eq!(reply.json()["target"], path);
        }
    }
}

#[tokio::test]
async fn a_cors_preflight_passes_with_no_identity_and_any_other_options_needs_a_token() {
    let ways = Ways::start(RULES).await;
    let [origin, asks] = [
        ("origin", "https://app.test"),
        ("access-control-request-method", "PUT"),
    ];
    for token in ["", &ways.token(&[], json!({})).await] {
        assert_eq!(
            ways.identity(
                "OPTIONS /admin",
                token,
                &[origin, asks, ("x-auth-subject", "root")]
            )
            .await,
            json!({})
        );
    }
    for headers in [
        &[][..],
        &[origin],
        &[asks],
        &[origin, asks, ("x-http-method-override", "DELETE")],
    ] {
        ways.expect(401, "OPTIONS /admin", "", headers).await;
    }
    for other in [
        ("content-type", "text/plain"),
        ("X_HTTP_Method_Override", "DELETE"),
    ] {
        ways.expect(401, "OPTIONS /admin", "", &[origin, asks, other])
            .await;
    }
    ways.expect(401, "GET /public", "", &[("x-original-url", "/admin")])
        .await;
    ways.expect(401, "GET /admin", "", &[origin, asks]).await;
}
