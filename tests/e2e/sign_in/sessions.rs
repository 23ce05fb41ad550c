//! What a cookie is good for, and for how long.

use super::*;
use crate::proxy::streams::next_message;
use countersign_tests::backend::full;
use pb::sign_in_service_client::SignInServiceClient;
use tokio_tungstenite::tungstenite::{Message, protocol::Role as End};

const ACCESS_TTL: Duration = Duration::from_secs(60);
const ROLES: &str = "[accounts.role_scopes]\nmember = ['read']\nadmin = ['read', 'write']";

async fn on_a_clock(accounts: &str, rules: &str) -> (countersign_shared::clock::Clock, Site) {
    let (authority, clock) = openid::start_frozen(&format!(
        "{accounts}\n[profiles.default]\naccess_ttl = '1m'"
    ))
    .await;
    let sidecar = Sidecar::builder(&authority).clock(&clock);
    (clock, Site::on(authority, sidecar, rules).await)
}

/// The browser's end, and the service's.
async fn websocket(site: &Site, tab: &Tab) -> (Socket, Socket) {
    let (name, value) = tab.cookie();
    let request = Fronted::handshake("/held", "").header("cookie", format!("{name}={value}"));
    let browser = async {
        let response = site
            .proxy
            .send(request.header("origin", SITE), full(""))
            .await;
        let upgraded = hyper::upgrade::on(response).await.unwrap();
        Socket::from_raw_socket(hyper_util::rt::TokioIo::new(upgraded), End::Client, None).await
    };
    tokio::join!(browser, async {
        site.proxy
            .backend
            .next_call()
            .await
            .accept_websocket()
            .await
    })
}

async fn assert_closed(mut socket: Socket) {
    let message = next_message(&mut socket).await;
    assert!(
        matches!(message, Some(Message::Close(Some(_)))),
        "{message:?}"
    );
}

#[tokio::test]
async fn a_copied_cookie_and_its_websocket_end_with_a_revocation_or_a_sign_out() {
    let mut site = Site::start("", "").await;
    let second = site.another_sidecar().await;
    for way in ["session", "subject", "account page", "sidecar"] {
        let mut tab = site.signed_in().await;
        let mut copy = tab.moved(&[site.proxy.address(), second.address()]);
        let session = Target::SessionId(copy.seen("x-auth-session").await);
        let subject = site.subject(&mut copy).await;
        let (socket, _service) = websocket(&site, &tab).await;
        let admin = site.authority.admin();
        match way {
            "session" => drop(admin.revoke_confirmed(session).await),
            "subject" => drop(admin.revoke_confirmed(subject).await),
            "sidecar" => drop(tab.open("/_countersign/sign-out").await),
            _ => {
                let page = site.ann.get("/account").await;
                site.ann.submit(&page, "/account/sign-out", &[]).await;
            }
        }
        for _ in 0..2 {
            assert_eq!(copy.fetch("/").await.status, 401, "{way}");
        }
        assert_closed(socket).await;
        assert_eq!(openid::is_signed_in(&mut site.ann).await, way == "session");
        site.ann = openid::signed_in(&site.authority, ANN).await;
    }
}

#[tokio::test]
async fn signing_out_reaches_a_cookie_that_was_used_while_the_authority_was_not_visited() {
    let authority = openid::config("[profiles.default]\naccess_ttl = '1m'\nrefresh_ttl = '2m'");
    let clock = frozen_clock();
    let authority = Authority::builder()
        .config(authority)
        .clock(&clock)
        .start()
        .await;
    let sidecar = Sidecar::builder(&authority).clock(&clock);
    let mut site = Site::on(authority, sidecar, "").await;
    let mut tab = site.signed_in().await;
    for _ in 0..3 {
        clock.advance(ACCESS_TTL);
        assert_eq!(tab.fetch("/").await.status, 200);
    }
    let page = site.ann.get("/account").await;
    site.ann.submit(&page, "/account/sign-out", &[]).await;
    assert_eq!(tab.fetch("/").await.status, 401);
}

#[tokio::test]
async fn the_service_gets_no_unverified_address_and_a_refused_person_gets_a_page() {
    let rules = "claim_headers = { x-auth-email = 'email' }\nroutes = [{ path = '/admin', scopes = ['admin'] }]";
    let mut site = Site::start("email_in_token = true", rules).await;
    let mut tab = site.signed_in().await;
    assert_eq!(tab.seen("x-auth-email").await, "");
    cli(
        &site.authority,
        &format!("user update {ANN} --email-verified true"),
    )
    .await;
    assert_eq!(site.signed_in().await.seen("x-auth-email").await, ANN);
    let page = tab.open("/admin").await;
    assert_eq!(page.status, 403);
    assert_says(&page.body, "Use another account");
}

#[tokio::test]
async fn a_services_own_bearer_token_passes_only_if_the_settings_say_so() {
    let mut site = Site::start("", "").await;
    let mut tab = site.signed_in().await;
    let own = [("authorization", "Bearer its own")];
    assert_ne!(tab.send("GET", "/", &own).await.status, 200);
    site.config += "ignore_bearer = true";
    let lenient = site.another_sidecar().await;
    let seen = openid::ok(tab.moved(&[lenient.address()]).send("GET", "/", &own).await);
    assert_eq!(seen["headers"]["authorization"], own[0].1);
    assert_eq!(
        Tab::at(&[lenient.address()])
            .send("GET", "/", &own)
            .await
            .status,
        401
    );
}

#[tokio::test]
async fn a_gateway_that_would_pass_the_cookie_on_is_refused() {
    let mut site = Site::start("", "").await;
    let tab = site.signed_in().await;
    let config = site.authority.write("sidecar.toml", &site.config);
    let sidecar = site.sidecar.clone().flag("--config", config);
    let sidecar = sidecar.flag("--forward-auth", "x-forwarded").start().await;
    let mut gateway = tab.moved(&[sidecar.http()]);
    let asked = [("x-forwarded-method", "GET"), ("x-forwarded-uri", "/")];
    for (path, status) in [("/auth", 403), ("/auth/credentials", 200)] {
        assert_eq!(gateway.send("GET", path, &asked).await.status, status);
    }
}

#[tokio::test]
async fn fifty_requests_at_expiry_over_two_sidecars_sign_nobody_out() {
    let (clock, mut site) = on_a_clock("", "").await;
    let second = site.another_sidecar().await;
    let mut tab = site.signed_in().await;
    let session = tab.seen("x-auth-session").await;
    let sidecars = [site.proxy.address(), second.address()];
    for _ in 0..3 {
        clock.advance(ACCESS_TTL);
        let requests =
            (0..50).map(async |at| tab.moved(&[sidecars[at % 2]]).seen("x-auth-session").await);
        assert_eq!(join_all(requests).await, vec![session.clone(); 50]);
    }
}

#[tokio::test]
async fn a_known_cookie_needs_no_authority_and_a_restart_signs_nobody_out() {
    let mut site = Site::start("", "").await;
    let mut tab = site.signed_in().await;
    let session = tab.seen("x-auth-session").await;
    site.authority.kill().await;
    assert_eq!(tab.seen("x-auth-session").await, session);
    // Nor does the sidecar pretend to have signed anyone out.
    assert_eq!(tab.open("/_countersign/sign-out").await.status, 503);

    site.proxy.sidecar.kill().await;
    site.authority.respawn().await;
    site.proxy.sidecar.respawn().await;
    site.proxy.sidecar.ready().await;
    assert_eq!(tab.seen("x-auth-session").await, session);
}

#[tokio::test]
async fn a_changed_role_reaches_the_headers_and_the_streams_within_one_lifetime() {
    let (clock, mut site) = on_a_clock(ROLES, "claim_headers = { x-auth-role = 'role' }").await;
    cli(&site.authority, "organization create Acme").await;
    let member = format!("organization set-member Acme {ANN} --role");
    cli(&site.authority, &format!("{member} member")).await;
    let mut tab = site.signed_in().await;
    assert_eq!(tab.seen("x-auth-role").await, "member");
    assert!(!tab.seen("x-auth-scope").await.contains("write"));
    let (socket, _service) = websocket(&site, &tab).await;

    cli(&site.authority, &format!("{member} admin")).await;
    clock.advance(ACCESS_TTL);
    assert_eq!(tab.seen("x-auth-role").await, "admin");
    assert_says(&tab.seen("x-auth-scope").await, "write");
    assert_closed(socket).await;
}

#[tokio::test]
async fn a_websocket_outlives_several_lifetimes() {
    use futures_util::SinkExt;
    let mut site = Site::start("[profiles.default]\naccess_ttl = '2s'", "").await;
    let tab = site.signed_in().await;
    let (mut socket, mut service) = websocket(&site, &tab).await;
    let opened = Instant::now();
    eventually("three lifetimes", async || {
        service.send("news".into()).await.unwrap();
        assert_eq!(next_message(&mut socket).await, Some("news".into()));
        opened.elapsed() > 6 * SECOND
    })
    .await;
}

#[tokio::test]
async fn claims_over_4_kb_leave_the_cookie_small() {
    let scopes: Vec<_> = (0..60).map(|at| format!("{at:x>100}")).collect();
    let mut site = Site::start("", "").await;
    cli(
        &site.authority,
        &format!("app update wiki --scope {}", scopes.join(" --scope ")),
    )
    .await;
    let mut tab = site.signed_in().await;
    assert!(tab.seen("x-auth-scope").await.len() > 6000);
    assert!(tab.cookie().1.len() < 128);
}

#[tokio::test]
async fn a_cookie_is_no_use_at_another_service_as_a_token_or_from_another_origin() {
    let mut site = Site::start("", "routes = [{ path = '/feed', access = 'optional' }]").await;
    let mut tab = site.signed_in().await;
    let (name, value) = tab.cookie();
    let config = table(&site.authority, "shop", "https://shop.test", "").await;
    let shop = Fronted::start(site.sidecar.clone(), &config).await;
    let mut there = tab.moved(&[shop.address()]);
    let flow = there.open("/").await;
    let (shops_name, _) = flow.header("set-cookie").split_once("_flow=").unwrap();
    there.0.cookies.insert(shops_name.into(), value.clone());
    assert_eq!(there.fetch("/").await.status, 401);

    let secret = value.split_once('.').unwrap().0;
    for token in [&value, secret] {
        assert_eq!(site.proxy.get("/", token).await.status, 401);
        assert!(site.authority.admin().refresh(token).await.is_err());
    }

    let foreign = [("sec-fetch-site", "same-site")];
    assert_eq!(tab.send("POST", "/", &foreign).await.status, 403);
    for headers in [foreign, [("referer", "https://wiki.test.other.test/")]] {
        let asked = tab.send("GET", "/_countersign/sign-out", &headers).await;
        assert!(asked.header("location").starts_with(ISSUER));
    }
    assert_eq!(tab.send("POST", "/", &[("origin", SITE)]).await.status, 200);

    tab.0.cookies.insert(name, format!("x{value}"));
    assert_eq!(tab.fetch("/").await.status, 401);
    assert_eq!(
        tab.fetch("/feed").await.json()["headers"].get("x-auth-subject"),
        None
    );
}

#[tokio::test]
async fn the_sidecars_credentials_mint_nothing_and_reach_no_other_applications_session() {
    let mut site = Site::start("", "").await;
    let mut tab = site.signed_in().await;
    let key = site
        .authority
        .admin()
        .key_for("second", Role::Verifier)
        .await;
    assert_eq!(
        refusal(site.authority.api(&key).issue(login("ann")).await),
        Reason::Forbidden
    );
    let shop = App::create(&site.authority, "shop").await;
    let minted = shop
        .post("/oauth/token", &[("grant_type", "client_credentials")])
        .await;
    assert!((400..500).contains(&minted.status), "{minted:?}");

    let key = countersign_shared::dial::ApiKey::new(&key.as_str().into()).unwrap();
    let mut client = SignInServiceClient::new(key.on(channel(&site.authority.url())));
    let application = Some(pb::ApplicationCredentials {
        client_id: shop.name,
        client_secret: shop.secret,
    });
    let secret = tab.cookie().1.split_once('.').unwrap().0.to_owned();
    let request = pb::ReadCookieSessionRequest {
        application: application.clone(),
        secret: secret.clone(),
    };
    let verdict = client
        .read_cookie_session(request)
        .await
        .unwrap()
        .into_inner()
        .verdict;
    assert!(matches!(
        verdict,
        Some(pb::read_cookie_session_response::Verdict::Over(_))
    ));
    client
        .end_cookie_session(pb::EndCookieSessionRequest {
            application,
            secret,
        })
        .await
        .unwrap();
    site.authority.admin().settle().await;
    assert_eq!(tab.fetch("/").await.status, 200);
}
