//! The reverse proxy and each gateway, from the shipped files.

use super::*;
use crate::openid::chromium::{in_chromium, start_reachable};

const ACCESS_SECONDS: u32 = 2;
const RULES: &str = "resource_url = 'https://tools.test/mcp'\nstrip_token = true\n\
    routes = [{ path = '/mcp', scopes = ['tools'] }]";

by_each_way_in!(
    chromium_signs_in_outlives_several_tokens_and_is_signed_out,
    a_resource_is_described_and_its_service_gets_no_token
);

/// Another site than the authority's 127.0.0.1.
fn site_at(address: SocketAddr) -> String {
    format!("http://localhost:{}", address.port())
}

async fn open(kind: Option<GatewayKind>, authority: &Authority) -> Option<WayIn> {
    let port = Port::claim();
    let sign_in = table(authority, "wiki", &site_at(port.address()), "").await;
    WayIn::open(port, kind, authority, &format!("{RULES}\n{sign_in}")).await
}

async fn chromium_signs_in_outlives_several_tokens_and_is_signed_out(kind: Option<GatewayKind>) {
    let Some(mut script) = in_chromium("site.js") else {
        return;
    };
    let authority = start_reachable(&format!(
        "[profiles.default]\naccess_ttl = '{ACCESS_SECONDS}s'"
    ))
    .await;
    let Some(way) = open(kind, &authority).await else {
        return;
    };
    registered(&authority, ANN).await;
    script.args([
        &site_at(way.address),
        &authority.issuer(),
        &(3 * ACCESS_SECONDS).to_string(),
    ]);
    assert_eq!(
        Process::spawn(&mut script).follow().await.success(),
        "done\n"
    );
}

async fn a_resource_is_described_and_its_service_gets_no_token(kind: Option<GatewayKind>) {
    let authority = openid::start("").await;
    let Some(way) = open(kind, &authority).await else {
        return;
    };
    let mut tab = Tab::at(&[way.address]);
    let metadata = "/.well-known/oauth-protected-resource";
    for path in [metadata, &format!("{metadata}/mcp")] {
        let expected = json!({
            "resource": "https://tools.test/mcp",
            "authorization_servers": [ISSUER],
            "bearer_methods_supported": ["header"],
            "scopes_supported": ["tools"],
        });
        assert_eq!(openid::ok(tab.fetch(path).await), expected);
    }

    let bearer = async |scopes: &[&str]| {
        let scopes = scopes.iter().map(ToString::to_string).collect();
        let pair = authority
            .admin()
            .issue(pb::IssueRequest {
                scopes,
                ..login("ann")
            })
            .await;
        format!("Bearer {}", pair.unwrap().access_token)
    };
    let (weak, strong) = (bearer(&[]).await, bearer(&["tools"]).await);
    for (headers, status) in [(&[][..], 401), (&[("authorization", &*weak)], 403)] {
        let refused = tab.send("POST", "/mcp", headers).await;
        assert_eq!(refused.status, status);
        let challenge = refused.header("www-authenticate");
        assert_says(
            challenge,
            &format!("resource_metadata=\"https://tools.test{metadata}/mcp\""),
        );
        assert_says(challenge, "scope=\"tools\"");
    }

    tab.0
        .cookies
        .insert("countersign_session".into(), "the authority's".into());
    let seen = openid::ok(
        tab.send("POST", "/mcp", &[("authorization", &strong)])
            .await,
    );
    assert_eq!(seen["headers"]["x-auth-subject"], "ann");
    for name in ["authorization", "cookie"] {
        assert_eq!(seen["headers"].get(name), None, "{seen}");
    }

    let disguised = format!("/auth/credentials/..%2f..%2f{}", &metadata[1..]);
    let headers = [
        ("authorization", &*strong),
        ("x-forwarded-method", "GET"),
        ("x-forwarded-uri", "/"),
    ];
    let reply = tab.send("GET", &disguised, &headers).await;
    assert!(
        !reply.body.contains("/auth/credentials, as")
            && !reply.headers.contains_key("x-auth-subject"),
        "{reply:?}"
    );

    // The longest way back fits every gateway's buffers.
    let sent = tab.open(&format!("/{}", "a".repeat(2990))).await;
    assert_eq!(sent.status, 302, "{sent:?}");
    assert!(sent.header("location").starts_with(ISSUER));
}
