//! The sidecar behind Envoy, nginx, Traefik and Caddy.

mod cases;
mod direct;

use crate::prelude::*;

const RULES: &str = r#"
token_cookie = "access_token"
token_query = "t"
cors_origins = ["https://docs.test"]
claim_headers = { "x-auth-role" = "role" }
routes = [
    { path = "/public", access = "public" },
    { path = "/feed", access = "optional" },
    { path = "/articles", methods = ["GET"], access = "public" },
    { path = "/articles", scopes = ["write"] },
    { path = "/admin", claims = { role = "admin" } },
]
"#;

macro_rules! through_each_gateway {
    ($($case:ident),* $(,)?) => {
        $(mod $case {
            through_each_gateway!(@ $case: envoy Envoy, nginx Nginx, traefik Traefik, caddy Caddy);
        })*
    };
    (@ $case:ident: $($name:ident $kind:ident),*) => {
        $(#[tokio::test]
        async fn $name() {
            let Some(rig) = super::Rig::start(super::GatewayKind::$kind).await else { return };
            super::cases::$case(rig).await;
        })*
    };
}

through_each_gateway!(
    the_service_sees_our_identity_and_never_the_clients,
    rules_go_by_the_original_method_and_path,
    a_refusal_keeps_its_status_and_challenge,
    nothing_passes_a_sidecar_that_is_stale_or_gone,
    what_browsers_send_is_carried_or_refused_in_words,
);

/// A gateway, its sidecar, and a service that answers with the request that it got.
struct Rig {
    kind: GatewayKind,
    gateway: Gateway,
    service: Mock,
    sidecar: Sidecar,
    authority: Authority,
}

impl Rig {
    async fn start(kind: GatewayKind) -> Option<Self> {
        let authority = Authority::start().await;
        let sidecar = sidecar_with(&authority, RULES, kind.forward_auth())
            .start()
            .await;
        let service = Mock::start(|head, body| {
            let headers = head
                .headers
                .iter()
                .map(|(name, value)| json!([name.as_str(), value.to_str().ok()]));
            let (method, uri, body) = (
                head.method.as_str(),
                head.uri.to_string(),
                String::from_utf8_lossy(&body),
            );
            let seen = json!({"method": method, "uri": uri, "body": body, "headers": Value::from_iter(headers)});
            let mut response = ::http::Response::new(seen.to_string());
            if head.headers.contains_key("upgrade") {
                // Envoy drops the body of an answer that declines an upgrade.
                response
                    .headers_mut()
                    .insert("x-seen", seen.to_string().parse().unwrap());
            }
            Some(response)
        });
        let service = service.await;
        let gateway = Gateway::start(kind, &sidecar, service.address()).await?;
        Some(Self {
            kind,
            gateway,
            service,
            sidecar,
            authority,
        })
    }

    /// The reply, which must be a 200 exactly if the service was reached.
    async fn send(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> http::Reply {
        let before = self.service.requests();
        let reply = self.gateway.send(method, path, headers, "").await;
        assert_eq!(
            self.service.requests() > before,
            reply.status == 200,
            "{method} {path}: {reply:?}"
        );
        reply
    }

    async fn status(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> u16 {
        self.send(method, path, headers).await.status
    }

    /// An `Authorization` header's value, for ann.
    async fn bearer(&self, scopes: &[&str], json: Value) -> String {
        let scopes = scopes.iter().map(ToString::to_string).collect();
        let request = pb::IssueRequest {
            scopes,
            claims: claims(json),
            ..login("ann")
        };
        format!(
            "Bearer {}",
            self.authority
                .admin()
                .issue(request)
                .await
                .unwrap()
                .access_token
        )
    }
}

fn sidecar_with(authority: &Authority, rules: &str, forward_auth: Option<&str>) -> SidecarBuilder {
    let builder =
        Sidecar::builder(authority).flag("--config", authority.write("rules.toml", rules));
    forward_auth.into_iter().fold(builder, |builder, from| {
        builder.flag("--forward-auth", from)
    })
}

#[tokio::test]
async fn envoy_carries_a_grpc_call_and_sets_no_limit_on_the_length_of_a_stream() {
    let authority = Authority::start().await;
    let (sidecar, service) = (
        Sidecar::start(&authority).await,
        Sidecar::start(&authority).await,
    );
    let Some(envoy) = Gateway::start(GatewayKind::Envoy, &sidecar, service.grpc()).await else {
        return;
    };
    let token = authority.admin().sign_in("ann").await.access_token;
    let key = countersign_shared::dial::ApiKey::new(&token.as_str().into()).unwrap();
    let mut client = pb::verifier_service_client::VerifierServiceClient::new(
        key.on(channel(&format!("http://{}", envoy.address()))),
    );
    assert!(
        client
            .verify(pb::VerifyRequest {
                token,
                ..Default::default()
            })
            .await
            .unwrap()
            .into_inner()
            .valid
    );

    // Envoy tells a service the time that its route allows, if there is a limit.
    let Some(rig) = Rig::start(GatewayKind::Envoy).await else {
        return;
    };
    let seen = rig.send("GET", "/public", &[]).await.body;
    assert!(
        seen.contains("x-forwarded-proto") && !seen.contains("x-envoy-expected-rq-timeout-ms"),
        "{seen}"
    );
}
