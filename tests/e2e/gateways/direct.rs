//! The sidecar as a gateway that is set up otherwise would call it.

use super::{RULES, sidecar_with};
use crate::prelude::*;
use envoy_types::pb::envoy::service::auth::v3::{
    AttributeContext, CheckRequest, attribute_context, authorization_client::AuthorizationClient,
    check_response::HttpResponse,
};

#[tokio::test]
async fn a_gateway_that_does_not_send_the_configured_pair_is_refused() {
    let authority = Authority::start().await;
    let sidecar = sidecar_with(&authority, RULES, Some("x-original"))
        .start()
        .await;
    let (method, uri) = (("x-original-method", "GET"), ("x-original-uri", "/public"));
    let mut connection = sidecar.connect().await;

    assert_eq!(connection.get("/auth", &[method, uri]).await.status, 200);
    let other = [
        ("x-forwarded-method", "GET"),
        ("x-forwarded-uri", "/public"),
    ];
    for headers in [
        &other[..],
        &[method],
        &[uri],
        &[method, uri, ("x-original-uri", "/admin")],
    ] {
        let reply = connection.get("/auth/public", headers).await;
        assert!(
            reply.status == 403 && reply.body.contains("--forward-auth"),
            "{headers:?}: {reply:?}"
        );
    }
}

#[tokio::test]
async fn without_forward_auth_no_route_is_public_and_none_that_asks_for_more_is_skipped() {
    let authority = Authority::start().await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let lenient = sidecar_with(&authority, "", None)
        .flag("--public-path", "/public")
        .start()
        .await;
    let hints = [
        ("x-forwarded-uri", "/public"),
        ("x-original-uri", "/public"),
    ];
    assert_eq!(
        lenient
            .connect()
            .await
            .get("/auth/public", &hints)
            .await
            .status,
        401
    );
    assert_eq!(lenient.verdict(&token).await, Ok(()));

    let reply = sidecar_with(&authority, RULES, None)
        .start()
        .await
        .auth(&token)
        .await;
    assert!(
        reply.status == 403 && reply.body.contains("--forward-auth"),
        "{reply:?}"
    );
}

#[tokio::test]
async fn the_original_path_can_come_below_auth() {
    let authority = Authority::start().await;
    let sidecar = sidecar_with(&authority, RULES, Some("path")).start().await;
    for (method, path, status) in [
        ("GET", "/auth/articles/1?a=b", 200),
        ("DELETE", "/auth/articles/1", 401),
        ("GET", "/auth/", 401),
        ("GET", "/auth/public/../admin", 403),
    ] {
        let reply = sidecar
            .connect()
            .await
            .send(method, path, &[("x-forwarded-uri", "/public")], "")
            .await;
        assert_eq!(reply.status, status, "{method} {path}");
    }
}

#[tokio::test]
async fn an_envoy_that_joins_repeated_headers_is_understood_and_a_check_of_no_request_is_denied() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let bearer = format!(
        "Bearer {}",
        authority.admin().sign_in("ann").await.access_token
    );
    let status = async |authorization: Option<String>| {
        let http = authorization.map(|value| attribute_context::HttpRequest {
            method: "GET".into(),
            path: "/".into(),
            headers: [("authorization".into(), value)].into(),
            ..Default::default()
        });
        let request = Some(attribute_context::Request {
            http,
            ..Default::default()
        });
        let check = CheckRequest {
            attributes: Some(AttributeContext {
                request,
                ..Default::default()
            }),
        };
        let answer = AuthorizationClient::new(channel(&sidecar.url()))
            .check(check)
            .await
            .unwrap()
            .into_inner();
        let status = match answer.http_response.unwrap() {
            HttpResponse::DeniedResponse(denied) => denied.status.unwrap().code,
            _ => 200,
        };
        assert_eq!(answer.status.unwrap().code == 0, status == 200);
        status
    };
    assert_eq!(status(Some(format!("{bearer},{bearer}"))).await, 200);
    assert_eq!(status(Some(format!("{bearer},Bearer other"))).await, 400);
    assert_eq!(status(Some(format!("Basic YTpi,{bearer}"))).await, 400);
    assert_eq!(status(None).await, 403);
}
