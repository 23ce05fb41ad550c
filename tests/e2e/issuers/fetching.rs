//! Keys at a URL.

use super::*;
use ::http::Response;
use std::sync::{Arc, Mutex};

const COOL_DOWN: Duration = Duration::from_secs(5);

/// A server of one document, which the test can change.
struct Jwks {
    server: Mock,
    answer: Arc<Mutex<Option<Response<String>>>>,
}

impl Jwks {
    async fn of(issuer: &Foreign) -> Self {
        let answer = Arc::new(Mutex::new(Some(document(&[issuer.jwk()]))));
        let served = answer.clone();
        Self {
            server: Mock::start(move |_, _| served.lock().unwrap().clone()).await,
            answer,
        }
    }

    fn serve(&self, answer: Option<Response<String>>) {
        *self.answer.lock().unwrap() = answer;
    }

    fn url(&self) -> String {
        format!("http://{}/jwks", self.server.address())
    }

    fn entry(&self, issuer: &Foreign, every: &str) -> String {
        issuer.table(&format!(
            "jwks_url = '{}'\nfetch_every = '{every}'",
            self.url()
        ))
    }
}

fn document(keys: &[Value]) -> Response<String> {
    Response::new(json!({"keys": keys}).to_string())
}

#[tokio::test]
async fn an_unknown_kid_brings_a_fetch_but_ten_thousand_bring_at_most_one_per_cool_down() {
    let [old, new] = [(); 2].map(|()| Foreign::new("idp", &Clock::system()));
    let jwks = Jwks::of(&old).await;
    let start = Instant::now();
    let rig = Rig::launch(&jwks.entry(&old, "1d"), "idp").await;
    let token = old.token(json!({}));
    rig.sidecar.comes_to(Ok(()), &token).await;

    let flood = async |lane| {
        let mut connection = rig.sidecar.connect().await;
        for n in 0..1250 {
            let header = json!({"alg": "ES256", "kid": format!("{lane}-{n}")});
            assert_eq!(
                connection
                    .auth(&jwt::with_part(&token, 0, header.to_string()))
                    .await
                    .status,
                401
            );
        }
    };
    join_all((0..8).map(flood)).await;

    jwks.serve(Some(document(&[
        old.jwk(),
        jwt::patched(new.jwk(), json!({"kid": "new"})),
    ])));
    rig.sidecar
        .comes_to(Ok(()), &new.token_with(json!({"kid": "new"}), json!({})))
        .await;
    let fetches = jwks.server.requests() as u64;
    assert!(
        fetches <= 1 + start.elapsed().as_secs() / COOL_DOWN.as_secs(),
        "{fetches} in {:?}",
        start.elapsed()
    );
}

#[tokio::test]
async fn the_last_good_keys_outlast_every_kind_of_bad_answer_and_a_restart() {
    let clock = Clock::system();
    let stranger = Foreign::new("stranger", &clock);
    let elsewhere = Jwks::of(&stranger).await;
    let tempting = document(&[stranger.jwk()]).into_body();
    let failures = [
        (
            "status",
            Response::builder().status(500).body(tempting.clone()).ok(),
            "500",
        ),
        (
            "moved",
            Response::builder()
                .status(302)
                .header("location", elsewhere.url())
                .body(String::new())
                .ok(),
            "302",
        ),
        ("page", Some(Response::new("<html>".into())), "not JSON"),
        ("empty", Some(document(&[])), "no signing key"),
        (
            "huge",
            Some(Response::new(tempting + &" ".repeat(1 << 20))),
            "1 MiB",
        ),
        (
            "many",
            Some(document(&vec![stranger.jwk(); 257])),
            "257 keys",
        ),
        ("silent", None, "no answer"),
    ];
    let issuers = failures
        .each_ref()
        .map(|(realm, ..)| Foreign::new(realm, &clock));
    let servers = join_all(issuers.iter().map(Jwks::of)).await;
    let config: String = servers
        .iter()
        .zip(&issuers)
        .map(|(jwks, issuer)| jwks.entry(issuer, "1s"))
        .collect();
    let mut rig = Rig::launch(
        &config,
        &issuers.each_ref().map(|issuer| issuer.realm).join(","),
    )
    .await;
    for ((issuer, jwks), (_, answer, _)) in issuers.iter().zip(&servers).zip(&failures) {
        rig.sidecar.comes_to(Ok(()), &issuer.token(json!({}))).await;
        jwks.serve(answer.clone());
    }

    for (issuer, (realm, _, cause)) in issuers.iter().zip(&failures) {
        let is_logged = |line: &str| line.contains(&format!("\"{realm}\"")) && line.contains(cause);
        eventually(&format!("the log to say {cause:?}"), async || {
            rig.authority.log().lines().any(is_logged)
        })
        .await;
        assert_eq!(
            rig.verdict(&issuer.token(json!({}))).await,
            Ok(()),
            "{realm}"
        );
    }
    assert_eq!(elsewhere.server.requests(), 0);

    rig.sidecar.stop().await;
    rig.authority.kill().await;
    rig.authority.restart().await;
    rig.sidecar.respawn().await;
    rig.sidecar.ready().await;
    for issuer in &issuers {
        assert_eq!(
            rig.verdict(&issuer.token(json!({}))).await,
            Ok(()),
            "{}",
            issuer.realm
        );
    }
}

#[tokio::test]
async fn an_issuer_that_starts_late_is_picked_up_and_a_key_replaced_under_its_kid_stops_working() {
    let [old, new] = [(); 2].map(|()| Foreign::new("idp", &Clock::system()));
    let jwks = Jwks::of(&old).await;
    jwks.serve(Response::builder().status(503).body(String::new()).ok());
    let rig = Rig::launch(&jwks.entry(&old, "1s"), "default,idp").await;
    let token = old.token(json!({}));
    assert_eq!(rig.verdict(&token).await, INVALID);
    assert_eq!(
        rig.verdict(&rig.authority.admin().sign_in("ann").await.access_token)
            .await,
        Ok(())
    );

    let secret = json!({"kty": "oct", "kid": "idp", "k": jwt::encode([7; 32])});
    jwks.serve(Some(document(&[
        json!(1),
        secret,
        jwt::patched(new.jwk(), json!({"use": "enc"})),
        old.jwk(),
    ])));
    rig.sidecar.comes_to(Ok(()), &token).await;
    for unsuited in [
        new.token(json!({})),
        files::hs256([7; 32], &old.claims(json!({}))),
    ] {
        assert_eq!(rig.verdict(&unsuited).await, INVALID);
    }

    jwks.serve(Some(document(&[new.jwk()])));
    rig.sidecar.comes_to(Ok(()), &new.token(json!({}))).await;
    assert!(
        rig.sidecar.verdict(&token).await.is_err(),
        "the cache outlived the key"
    );
}

#[tokio::test]
async fn keys_come_over_https_only_from_a_server_that_ca_file_vouches_for() {
    let (Some(certificates), Some(mut openssl)) =
        (Certificates::make().await, tools::find("openssl"))
    else {
        return;
    };
    let [trusted, doubted] =
        ["trusted", "doubted"].map(|realm| Foreign::new(realm, &Clock::system()));
    let body = document(&[trusted.jwk(), doubted.jwk()]).into_body();
    let answer = format!(
        "HTTP/1.0 200 OK\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    std::fs::write(certificates.path("jwks"), answer).unwrap();
    let port = Port::claim();
    let args = format!(
        "s_server -HTTP -cert server.pem -key server.key -accept {}",
        port.address()
    );
    let _server = Process::spawn(
        openssl
            .current_dir(certificates.path(""))
            .args(args.split(' ')),
    );

    let entry = |issuer: &Foreign, ca| {
        let (address, ca) = (port.address(), certificates.path(ca));
        issuer.table(&format!(
            "jwks_url = 'https://{address}/jwks'\nfetch_every = '1s'\nca_file = '{}'",
            ca.display()
        ))
    };
    let rig = Rig::launch(
        &(entry(&trusted, "ca.pem") + &entry(&doubted, "other-ca.pem")),
        "trusted,doubted",
    )
    .await;
    rig.sidecar
        .comes_to(Ok(()), &trusted.token(json!({})))
        .await;
    eventually("the log to name the cause", async || {
        rig.authority.log().contains("certificate")
    })
    .await;
    assert_eq!(rig.verdict(&doubted.token(json!({}))).await, INVALID);
}
