//! The code flow from end to end, and what a code is good for.

use super::*;
use countersign_shared::jws::{Jws, VerifyingKey};

/// The payload, if a key at the provider's `jwks_uri` has signed the token.
pub async fn verified(authority: &Authority, token: &str) -> Value {
    let metadata = authority.get("/.well-known/openid-configuration").await;
    let metadata = metadata.json();
    let path = text(&metadata, "jwks_uri").strip_prefix(ISSUER).unwrap();
    let jwks = authority.get(path).await.json();
    let mut keys = jwks["keys"].as_array().unwrap().iter();
    let jwk = keys.find(|key| key["kid"] == jwt::header(token)["kid"]);
    let jwk = jwk.unwrap();
    let key = VerifyingKey::from_jwk(text(jwk, "alg"), &jwk.to_string()).unwrap();
    serde_json::from_slice(&Jws::parse(token).unwrap().verify(&key).unwrap()).unwrap()
}

#[tokio::test]
async fn a_grant_is_an_ordinary_session_whose_id_token_no_sidecar_takes() {
    let authority = start("").await;
    let api = authority.admin();
    let sidecar = Sidecar::start(&authority).await;
    // Named as the audience, so that only its key and type set its ID token apart.
    let app = App::create_with(&authority, &format!("api --redirect-uri {CALLBACK}")).await;
    registered(&authority, ANN).await;

    let mut browser = Browser::new(&[authority.http()]);
    let page = app.ask(&mut browser, &[("scope", "openid email")]).await;
    page.says(200, "to continue to api");
    let returned = sign_in(&mut browser, &page, ANN).await;
    assert_eq!(returned.answer()["state"], "the state");
    assert_eq!(returned.answer()["iss"], ISSUER);
    let tokens = ok(app.redeem(&returned, &[]).await);
    assert_eq!(tokens["token_type"], "Bearer");
    assert_eq!(tokens["scope"], "openid email");

    let id_token = text(&tokens, "id_token");
    assert_eq!(jwt::header(id_token)["alg"], "RS256");
    let claims = verified(&authority, id_token).await;
    let found = ["iss", "aud", "nonce", "email", "sid"].map(|name| text(&claims, name));
    assert_eq!(
        found,
        [ISSUER, "api", "the nonce", ANN, &session_of(&tokens)]
    );
    let [proved, issued, ends] = ["auth_time", "iat", "exp"].map(|name| claims[name].as_i64());
    assert!(proved.is_some() && proved <= issued && issued < ends);

    assert_eq!(sidecar.verdict(access(&tokens)).await, Ok(()));
    assert_eq!(sidecar.verdict(id_token).await, Err(Reason::InvalidToken));
    assert_eq!(api.verdict(id_token).await, Err(Reason::InvalidToken));
    let kid = jwt::header(id_token)["kid"].to_string();
    let access_keys = authority.get("/.well-known/jwks.json").await.body;
    assert!(!access_keys.contains(&kid));
    // A service that finds its keys by discovery still has them.
    assert_eq!(
        verified(&authority, access(&tokens)).await["client_id"],
        "api"
    );

    let listed = api.sessions_of(text(&claims, "sub")).await.unwrap();
    let mine = listed
        .iter()
        .find(|one| one.session_id == session_of(&tokens));
    assert_eq!(mine.unwrap().client_id, "api");
    let logins = api.events_of("login").await;
    assert!(
        logins
            .iter()
            .any(|event| event.session_id == session_of(&tokens))
    );
    api.revoke_confirmed(Target::SessionId(session_of(&tokens)))
        .await;
    let verdict = sidecar.verdict(access(&tokens)).await;
    assert_eq!(verdict, Err(Reason::TokenRevoked));
    refused(app.refresh(&tokens, &[]).await, "invalid_grant");
}

#[tokio::test]
async fn discovery_has_every_required_member_and_with_accounts_off_nothing_more_is_served() {
    let (on, off) = tokio::join!(start(""), Authority::start());
    let path = "/.well-known/openid-configuration";
    let reply = on.get(path).await;
    assert_eq!(reply.header("access-control-allow-origin"), "*");
    let (full, bare) = (reply.json(), off.get(path).await.json());
    for document in [&full, &bare] {
        assert_eq!(document["issuer"], ISSUER);
        assert_eq!(document["subject_types_supported"], json!(["public"]));
        assert_eq!(
            document["id_token_signing_alg_values_supported"][0],
            "RS256"
        );
    }
    assert_eq!(full["response_types_supported"], json!(["code"]));
    assert_eq!(full["code_challenge_methods_supported"], json!(["S256"]));
    assert_eq!(full["request_uri_parameter_supported"], false);
    for endpoint in [
        "authorization",
        "userinfo",
        "end_session",
        "device_authorization",
    ] {
        let name = format!("{endpoint}_endpoint");
        let path = text(&full, &name).strip_prefix(ISSUER).unwrap();
        assert_ne!(on.get(path).await.status, 404, "{path}");
        assert_eq!(
            (off.get(path).await.status, &bare[name]),
            (404, &Value::Null)
        );
    }
    for path in ["/account", "/account/sign-in", "/device", "/oauth/jwks"] {
        assert_eq!(off.get(path).await.status, 404, "{path}");
    }
    assert_says(
        &off.cli(&["app", "list"]).await.failure(),
        "accounts are off",
    );
}

async fn on_three_replicas(stores: Stores) {
    let mut replicas = Replicas::start(stores.authority().config(config("")), 3).await;
    replicas.sort_by_key(|replica| !replica.admin_key_file().exists());
    let addresses: Vec<_> = replicas.iter().map(|replica| replica.http()).collect();
    let app = App::create(&replicas[0], "shop --third-party").await;
    let sidecar = replicas.sidecar(2).start().await;
    let mut browser = Browser::new(&addresses);

    let page = app.ask(&mut browser, &[("prompt", "create")]).await;
    let fields = [("email", ANN), ("password", PASSWORD)];
    let consent = browser.submit(&page, "/account/register", &fields).await;
    let allow = [("decision", "allow")];
    let returned = browser.submit(&consent, "/account/answer", &allow).await;
    let tokens = ok(app.at(addresses[1]).redeem(&returned, &[]).await);
    let tokens = ok(app.at(addresses[2]).refresh(&tokens, &[]).await);
    assert!(app.has_session(&tokens).await);

    // Of those that redeem one code at once, at most one gets tokens, and they do not last.
    for _ in 0..5 {
        let returned = app.ask(&mut browser, &[]).await;
        let racers: Vec<_> = addresses.iter().map(|address| app.at(*address)).collect();
        let replies = join_all(racers.iter().map(|racer| racer.redeem(&returned, &[]))).await;
        let (won, lost): (Vec<_>, Vec<_>) = replies.into_iter().partition(|it| it.status == 200);
        assert!(won.len() <= 1);
        for reply in lost {
            refused(reply, "invalid_grant");
        }
        for reply in won {
            assert!(!app.has_session(&reply.json()).await);
        }
    }

    let question = browser.get("/oauth/logout").await;
    let done = browser.submit(&question, "/account/sign-out", &[]).await;
    done.says(200, "You are signed out");
    assert!(!app.has_session(&tokens).await);
    let revoked = Err(Reason::TokenRevoked);
    sidecar.comes_to(revoked, access(&tokens)).await;
}

#[tokio::test]
async fn each_step_may_be_on_another_replica_and_a_code_works_once_across_them() {
    if let Some(stores) = Stores::postgres().await {
        on_three_replicas(stores).await;
    }
}

#[tokio::test]
async fn the_same_holds_with_sessions_in_redis() {
    if let Some(stores) = Stores::with_redis().await {
        on_three_replicas(stores).await;
    }
}

#[tokio::test]
async fn a_code_reused_at_once_or_later_ends_what_it_gave_and_an_old_one_gives_nothing() {
    let (authority, clock) = start_frozen("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    for pause in [0, 30, 300] {
        let returned = app.ask(&mut browser, &[]).await;
        let tokens = ok(app.redeem(&returned, &[]).await);
        clock.advance(pause * SECOND);
        assert!(app.has_session(&tokens).await);
        let why = refused(app.redeem(&returned, &[]).await, "invalid_grant");
        assert_says(&why, "used before");
        assert!(!app.has_session(&tokens).await);
    }
    let returned = app.ask(&mut browser, &[]).await;
    clock.advance(MINUTE);
    let why = refused(app.redeem(&returned, &[]).await, "invalid_grant");
    assert_says(&why, "over a minute old");
}

#[tokio::test]
async fn only_its_own_application_with_its_own_verifier_and_uri_redeems_a_code() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let other = App::create(&authority, "other --public").await;
    let mut browser = registered(&authority, ANN).await;

    let returned = app.ask(&mut browser, &[]).await;
    refused(other.redeem(&returned, &[]).await, "invalid_grant");
    let wrong = VERIFIER.replace('d', "e");
    for (change, error) in [
        (("code_verifier", ""), "invalid_grant"),
        (("code_verifier", &wrong), "invalid_grant"),
        (("code_verifier", CHALLENGE), "invalid_grant"),
        (("redirect_uri", ""), "invalid_grant"),
        (
            ("redirect_uri", "https://app.example.com/"),
            "invalid_grant",
        ),
        (("client_secret", "css_wrong"), "invalid_client"),
        (("resource", "https://elsewhere.example"), "invalid_target"),
        (("grant_type", "password"), "unsupported_grant_type"),
        (("grant_type", "client_credentials"), "unauthorized_client"),
    ] {
        refused(app.redeem(&returned, &[change]).await, error);
    }
    let secretless = App {
        secret: String::new(),
        ..app.clone()
    };
    refused(secretless.redeem(&returned, &[]).await, "invalid_client");
    // None of those has spent it, and none ends what it gives.
    let tokens = ok(app.redeem(&returned, &[]).await);
    refused(other.redeem(&returned, &[]).await, "invalid_grant");
    refused(other.refresh(&tokens, &[]).await, "invalid_grant");
    let stolen = [("token", text(&tokens, "refresh_token"))];
    refused(
        other.post("/oauth/revoke", &stolen).await,
        "unauthorized_client",
    );
    assert!(app.has_session(&tokens).await);

    // A confidential application may do without PKCE and a nonce, but not add a verifier later.
    let without = [
        ("code_challenge", ""),
        ("code_challenge_method", ""),
        ("nonce", ""),
    ];
    let returned = app.ask(&mut browser, &without).await;
    refused(app.redeem(&returned, &[]).await, "invalid_grant");
    let tokens = ok(app.redeem(&returned, &[("code_verifier", "")]).await);
    assert_eq!(identity(&tokens).get("nonce"), None);
    returned_with(&other.ask(&mut browser, &without).await, "invalid_request");
}

#[tokio::test]
async fn a_secret_works_in_basic_or_in_the_form_and_with_its_files_newline() {
    use base64::{Engine, engine::general_purpose::STANDARD};
    let (authority, _) = start_frozen("").await;
    let app = App::create(&authority, "shop").await;
    // A service client of the same name is another party.
    let key = authority.admin().key_for("shop", Role::Issuer).await;
    let tokens = app
        .tokens(&mut registered(&authority, ANN).await, &[])
        .await;
    let refresh = [
        ("grant_type", "refresh_token"),
        ("refresh_token", text(&tokens, "refresh_token")),
    ];
    let as_service = [("client_secret", &*key)];
    refused(app.refresh(&tokens, &as_service).await, "invalid_grant");
    let basic = format!("Basic {}", STANDARD.encode(format!("shop:{}", app.secret)));
    let headers = [("authorization", &*basic)];
    let other = [&refresh[..], &[("client_secret", "css_other")]].concat();
    let differing = app.send("/oauth/token", &headers, &other).await;
    refused(differing, "invalid_request");
    ok(app.send("/oauth/token", &headers, &refresh).await);
    let with_newline = format!("{}\r\n", app.secret);
    let token = [("token", access(&tokens)), ("client_secret", &with_newline)];
    ok(app.post("/oauth/introspect", &token).await);
    let fields = [&refresh[..], &[("client_id", ""), ("client_secret", "")]].concat();
    ok(app.send("/oauth/token", &headers, &fields).await);
}

#[tokio::test]
async fn one_kind_of_secret_is_never_taken_for_another_and_none_is_stored_or_logged() {
    let mut authority = start("").await;
    let app = App::create(&authority, "shop").await;
    let mut browser = registered(&authority, ANN).await;
    let tokens = app.tokens(&mut browser, &[]).await;
    let returned = app.ask(&mut browser, &[]).await;
    let device = ok(app.post("/oauth/device_authorization", &[]).await);
    let secrets = [
        ("code", &*returned.answer().remove("code").unwrap()),
        ("device_code", text(&device, "device_code")),
        ("refresh_token", text(&tokens, "refresh_token")),
        ("cookie", &browser.cookies[SESSION_COOKIE]),
        ("access_token", access(&tokens)),
        ("id_token", text(&tokens, "id_token")),
        ("client_secret", &app.secret),
    ];
    let grants = [
        ("code", "authorization_code"),
        ("device_code", device::GRANT),
        ("refresh_token", "refresh_token"),
    ];
    for (kind, secret) in secrets {
        for (name, grant) in grants.into_iter().filter(|(name, _)| *name != kind) {
            let changes = [("grant_type", grant), (name, secret)];
            refused(app.redeem(&returned, &changes).await, "invalid_grant");
        }
        let mut thief = Browser::new(&[authority.http()]);
        thief.cookies.insert(SESSION_COOKIE.into(), secret.into());
        assert_eq!(is_signed_in(&mut thief).await, kind == "cookie", "{kind}");
        let status = app.userinfo(secret).await.status;
        assert_eq!(status == 200, kind == "access_token", "{kind}");
        let link = thief.get(&format!("/account/reset?token={secret}")).await;
        link.says(400, "This link does not work");
    }

    authority.stop().await;
    let stored = std::fs::read(authority.data_dir().join("countersign.db")).unwrap();
    let kept = authority.log() + &String::from_utf8_lossy(&stored);
    assert!(kept.contains(ANN));
    for (kind, secret) in secrets.into_iter().chain([("password", PASSWORD)]) {
        assert!(!kept.contains(&secret[secret.len() - 20..]), "{kind}");
    }
}

#[tokio::test]
async fn whatever_happens_to_the_user_between_approval_and_redemption_leaves_nothing() {
    let authority = start("").await;
    let app = App::create(&authority, "shop").await;
    registered(&authority, ANN).await;
    let user = cli(&authority, &format!("user get {ANN}")).await;
    let subject = text(&user, "id");
    for lines in [
        &[
            &*format!("user disable {ANN}"),
            &format!("user enable {ANN}"),
        ][..],
        &[&format!("token revoke --subject {subject}")],
        &[&format!("user delete {ANN}")],
    ] {
        let mut browser = signed_in(&authority, ANN).await;
        let tokens = app.tokens(&mut browser, &[]).await;
        let codes = [
            app.ask(&mut browser, &[]).await,
            app.ask(&mut browser, &[]).await,
        ];
        let devices = [
            device::answered(&app, &mut browser, "allow").await,
            device::answered(&app, &mut browser, "allow").await,
        ];
        // Enabling the user again brings none of it back.
        for ((line, code), device) in lines.iter().zip(&codes).zip(&devices) {
            cli(&authority, line).await;
            refused(app.redeem(code, &[]).await, "invalid_grant");
            refused(device::poll(&app, device).await, "invalid_grant");
            refused(app.refresh(&tokens, &[]).await, "invalid_grant");
            assert!(!is_signed_in(&mut browser).await);
        }
    }
}
