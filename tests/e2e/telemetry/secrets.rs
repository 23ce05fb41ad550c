//! Every flow, and then a search of all that an operator can see.

use super::*;
use crate::audit::{account, script};
use crate::formats::{PROFILES, QUICK};
use crate::oauth;
use base64::{Engine, engine::general_purpose::STANDARD};
use countersign_shared::seal::SecretKey;
use inbox::{Inbox, RESET, SMTP_PASSWORD, VERIFY};
use std::collections::HashSet;

/// A run of this many bytes of a secret is a leak.
const TELLING: usize = 16;
const ANN: &str = "ann@example.com";
/// Goes where a secret must not, to show that each search can find something.
const PLANTED: &str = "planted-Zq7vK2mXw9Lp4Rt8";

struct Flows {
    authority: Authority,
    fronted: Fronted,
    api: Api,
    secrets: Vec<String>,
}

impl Flows {
    fn keep(&mut self, secret: impl Into<String>) -> String {
        let secret = secret.into();
        assert!(
            secret.len() >= TELLING,
            "{secret:?} is too short to search for"
        );
        self.secrets.push(secret.clone());
        secret
    }

    /// Shows a text wherever a credential is taken.
    async fn present(&self, text: &str) {
        let sidecar = &self.fronted.sidecar;
        sidecar.auth(text).await;
        sidecar.verify(text, &["write"]).await.unwrap();
        self.fronted
            .get(&format!("/{text}?access_token={text}"), text)
            .await;
        self.api.introspect(text).await.unwrap();
        self.authority
            .api(text)
            .issue(login("ann"))
            .await
            .unwrap_err();
        self.authority
            .get(&format!("/api/auth/sessions/{text}?token={text}"))
            .await;
        oauth::post(
            &self.authority,
            "/oauth/introspect",
            ("admin", text),
            &format!("token={text}"),
        )
        .await;
    }

    async fn tokens(&mut self) {
        for profile in QUICK {
            let first = self.api.sign_in_with(profile).await;
            let second = self.api.refresh(&first.refresh_token).await.unwrap();
            let retried = self.api.refresh(&first.refresh_token).await.unwrap();
            let third = self.api.refresh(&second.refresh_token).await.unwrap();
            assert_eq!(self.fronted.get("/", &third.access_token).await.status, 200);
            for text in [
                &third.access_token,
                &third.refresh_token,
                &third.access_token[..third.access_token.len() - 4],
            ] {
                self.present(text).await;
            }
            self.api.refresh(&third.access_token).await.unwrap_err();
            self.api
                .revoke(Target::TokenId(third.access_token.clone()))
                .await
                .unwrap_err();
            self.api
                .revoke_confirmed(Target::Token(third.access_token.clone()))
                .await;
            self.present(&third.access_token).await;
            // Reuse, unless the profile is stateless.
            let reused = self.api.refresh(&first.refresh_token).await;
            self.api
                .revoke(Target::Token(third.refresh_token.clone()))
                .await
                .unwrap();
            for pair in [first, second, retried, third].into_iter().chain(reused) {
                self.keep(pair.access_token);
                self.keep(pair.refresh_token);
            }
        }
    }

    async fn clients_and_oauth(&mut self) {
        let created = script(
            &self.authority,
            "client create job --role issuer,service --audience api",
        )
        .await;
        let key = self.keep(created["api_key"].as_str().unwrap());
        let pair = self.authority.api(&key).sign_in("bob").await;
        let refreshing = format!(
            "grant_type=refresh_token&refresh_token={}",
            self.keep(pair.refresh_token)
        );
        for form in ["grant_type=client_credentials", &refreshing] {
            let granted = oauth::post(&self.authority, "/oauth/token", ("job", &key), form)
                .await
                .json();
            granted["refresh_token"]
                .as_str()
                .map(|token| self.keep(token));
            let form = format!(
                "token={}",
                self.keep(granted["access_token"].as_str().unwrap())
            );
            for path in ["/oauth/introspect", "/oauth/revoke"] {
                assert_eq!(
                    oauth::post(&self.authority, path, ("job", &key), &form)
                        .await
                        .status,
                    200
                );
            }
        }
        assert_eq!(
            oauth::post(&self.authority, "/oauth/token", (&key, "job"), &refreshing)
                .await
                .status,
            401
        );
        let rotated = script(&self.authority, "client rotate job --overlap 0s").await;
        self.keep(rotated["api_key"].as_str().unwrap());
        self.present(&key).await;
        script(&self.authority, "client delete job").await;
    }

    async fn keys_and_sealing(&mut self) {
        let (key, phrase) = (
            own_key::P256::generate(),
            self.keep("an HS256 secret that is long enough"),
        );
        self.keep(jwt::encode(key.scalar()));
        self.keep(hex::encode(key.scalar()));
        let pem = self.keep(key.pkcs8());
        self.api.import(&pem[..120], "", "").await.unwrap_err();
        self.api
            .import(&key.jwk().to_string(), "EdDSA", "")
            .await
            .unwrap_err();
        let kid = self.api.adopt(&pem, "", "").await;
        self.api.adopt(&phrase, "HS256", AUDIENCE).await;
        self.api.revoke_key(&kid).await.unwrap();
        self.api.rotate_fully("", "").await;
        self.api.rotate_refresh_key().await.unwrap();

        let plaintext = self.keep("the combination of the safe").into_bytes();
        let sealing = pb::SealRequest {
            subject: "ann".into(),
            plaintext: plaintext.clone(),
            ..Default::default()
        };
        self.api.seals().seal(sealing.clone()).await.unwrap_err();
        let public_key = SecretKey::generate().public_key().as_bytes().to_vec();
        let request = pb::SetPublicKeyRequest {
            subject: "ann".into(),
            public_key,
            ..Default::default()
        };
        self.api.seals().set_public_key(request).await.unwrap();
        self.api.seals().seal(sealing).await.unwrap();
        let value = Some(pb::put_sealed_value_request::Value::Plaintext(plaintext));
        let request = pb::PutSealedValueRequest {
            subject: "ann".into(),
            name: "safe".into(),
            value,
            ..Default::default()
        };
        self.api.seals().put_sealed_value(request).await.unwrap();
    }

    /// Calls an account route, keeps the tokens of its answer, and returns the access token.
    async fn post(&mut self, status: u16, route: &str, token: &str, body: Value) -> String {
        let reply = account(&self.authority, route, token, body).await;
        assert_eq!(reply.status, status, "{route}: {reply:?}");
        let tokens = reply.json()["tokens"].take();
        tokens["refreshToken"]
            .as_str()
            .map(|token| self.keep(token));
        tokens["accessToken"]
            .as_str()
            .map(|token| self.keep(token))
            .unwrap_or_default()
    }

    async fn accounts(&mut self, inbox: &Inbox) {
        let passwords = [
            "plum-orbit-ladder-93",
            "quiet-fennel-harbor-17",
            "amber-kettle-voyage-58",
            "mistyped-walnut-gable-4",
        ];
        let [first, second, third, wrong] = passwords.map(|password| self.keep(password));
        let credentials = |email: &str, password: &str| json!({"email": email, "password": password, "name": "Ann"});
        let token = self
            .post(200, "/register", "", credentials(ANN, &first))
            .await;
        self.post(409, "/register", "", credentials(ANN, &second))
            .await;
        self.post(401, "/login", "", credentials(ANN, &wrong)).await;
        self.post(
            401,
            "/login",
            "",
            credentials(&format!("{wrong}@example.com"), &wrong),
        )
        .await;
        self.post(
            400,
            "/login",
            "",
            json!({"email": [first], "password": {"x": first}}),
        )
        .await;
        let link = self.keep(inbox.token(ANN, VERIFY, 0).await);
        self.post(200, "/verify-email", "", json!({"token": link}))
            .await;
        self.post(
            200,
            "/change-password",
            &token,
            json!({"currentPassword": first, "newPassword": second}),
        )
        .await;
        self.post(202, "/forgot-password", "", json!({"email": ANN}))
            .await;
        let link = self.keep(inbox.token(ANN, RESET, 0).await);
        for status in [200, 401] {
            self.post(
                status,
                "/reset-password",
                "",
                json!({"token": link, "newPassword": third}),
            )
            .await;
        }
        self.present(&link).await;
        script(&self.authority, "organization create acme").await;
        script(
            &self.authority,
            &format!("organization set-member acme {ANN}"),
        )
        .await;
        let token = self.post(200, "/login", "", credentials(ANN, &third)).await;
        let token = self
            .post(
                200,
                "/switch-organization",
                &token,
                json!({"organizationId": "acme"}),
            )
            .await;
        self.post(200, "/logout", &token, json!({})).await;
        let file = self.authority.write("password", &first);
        script(
            &self.authority,
            &format!("user update {ANN} --password-file {}", file.display()),
        )
        .await;
        script(&self.authority, &format!("user delete {ANN}")).await;
    }
}

/// The secrets of which `seen` holds a telling part, as text, in base64 or in hex.
fn leaks<'a>(seen: &[u8], secrets: &'a [String]) -> Vec<&'a String> {
    let runs: HashSet<_> = seen.windows(TELLING).collect();
    let shows = |form: &str, length| {
        let is_seen = |part: &[u8]| {
            runs.contains(&part[..TELLING]) && seen.windows(length).any(|run| run == part)
        };
        form.as_bytes().windows(length).any(is_seen)
    };
    let is_leaked = |secret: &&String| {
        shows(secret, TELLING)
            || shows(&STANDARD.encode(secret), 2 * TELLING)
            || shows(&hex::encode(secret), 2 * TELLING)
    };
    secrets.iter().filter(is_leaked).collect()
}

#[tokio::test]
async fn no_flow_puts_a_secret_in_logs_traces_metrics_or_the_audit_trail() {
    let (Some(inbox), collector) = (Inbox::start().await, Collector::start().await) else {
        return;
    };
    let (url, config) = (
        collector.url("grpc"),
        format!("{PROFILES}[accounts]\nenabled = true\nfailure_delay = '0s'\n"),
    );
    let otlp_key = "the-collectors-api-key";
    let more = [
        ("COUNTERSIGN_LOG_LEVEL", "debug"),
        ("OTEL_SERVICE_NAME", PLANTED),
        ("OTEL_EXPORTER_OTLP_HEADERS", &format!("x-key={otlp_key}")),
    ];
    let env = [exporting(&url, "grpc"), more].concat();
    let authority = Authority::builder()
        .config(config + &inbox.config())
        .metered()
        .env(&env)
        .start()
        .await;
    let sidecar = Sidecar::builder(&authority)
        .flag("--name", PLANTED)
        .flag("--log-format", "json");
    let fronted = Fronted::start(sidecar.metered().env(&env), "").await;
    let master_key = std::fs::read_to_string(authority.data_dir().join("master.key")).unwrap();
    let secrets = vec![
        authority.admin_key(),
        master_key,
        SMTP_PASSWORD.into(),
        otlp_key.into(),
        "$argon2id$v=19$m".into(),
    ];

    let mut flows = Flows {
        api: authority.admin(),
        authority,
        fronted,
        secrets,
    };
    flows.tokens().await;
    flows.clients_and_oauth().await;
    flows.keys_and_sealing().await;
    flows.accounts(&inbox).await;
    let Flows {
        mut authority,
        mut fronted,
        mut secrets,
        ..
    } = flows;
    script(
        &authority,
        &format!("token revoke --subject ann --reason {PLANTED}"),
    )
    .await;
    fronted.backend.stop().await;
    secrets.push(authority.admin().sign_in("ann").await.access_token);
    let token = secrets.last().unwrap();
    assert_eq!(
        fronted.get(&format!("/?token={token}"), token).await.status,
        502
    );

    let metrics = authority.scrape().await.text + &fronted.sidecar.scrape().await.text;
    let audit = authority.cli(&["audit", "--json"]).await.success();
    fronted.sidecar.stop().await;
    authority.stop().await;
    let logs = authority.log() + &fronted.sidecar.log();
    assert!(secrets.len() > 100 && collector.spans().len() > 300);
    secrets.push(format!("csk_{}", &PLANTED[4..]));
    for (place, seen) in [
        ("logs", logs.into()),
        ("traces", collector.bytes()),
        ("metrics", metrics.into()),
        ("audit", audit.into()),
    ] {
        assert_eq!(
            leaks(&seen, &secrets),
            [secrets.last().unwrap()],
            "in the {place}"
        );
    }
}
