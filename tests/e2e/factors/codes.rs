//! Apps' codes and recovery codes.

use super::*;
use inbox::Inbox;
use pb::{
    account_service_client::AccountServiceClient, factor_service_client::FactorServiceClient,
};
use tonic_types::StatusExt;

#[tokio::test]
async fn a_login_needs_the_code_and_its_tokens_say_so_through_every_refresh() {
    let (authority, web, clock) = start("").await;
    let plain = jwt::payload(access(&ok(web.register(BOB, PASSWORD).await)));
    assert_eq!(
        (&plain["acr"], &plain["amr"]),
        (&json!("aal1"), &json!(["pwd"]))
    );
    let phone = Phone::of(&web, ANN, &clock).await;
    let proved_at = clock.now().seconds();
    let mut grant = phone.log_in(&web).await;
    cli(&authority, "organization create Acme").await;
    cli(
        &authority,
        &format!("organization set-member Acme {ANN} --role member"),
    )
    .await;
    let organization =
        ok(web.holding(&grant).get("/me").await)["user"]["organizations"][0]["id"].clone();
    for _ in 0..2 {
        clock.advance(MINUTE);
        let switch = json!({"organizationID": organization});
        grant = ok(web
            .holding(&grant)
            .post("/switch-organization", switch)
            .await);
        grant = ok(web.refresh(&grant).await);
        let claims = jwt::payload(access(&grant));
        let shown = ["auth_time", "amr", "acr"].map(|name| claims[name].clone());
        assert_eq!(
            shown,
            [
                json!(proved_at),
                json!(["pwd", "otp", "mfa"]),
                json!("aal2")
            ]
        );
    }
}

#[tokio::test]
async fn a_code_works_once_in_a_race_across_replicas_and_with_spaces_added() {
    let Some(stores) = Stores::postgres().await else {
        return;
    };
    let replicas = Replicas::start(stores.authority().config(openid::config("")), 2).await;
    let webs = [0, 1].map(|at| Visitor::of(replicas[at].http()));
    let clock = Clock::system();
    let phone = Phone::of(&webs[0], ANN, &clock).await;
    for code in [
        &code_at(&phone.secret, clock.now() + PERIOD),
        &phone.recovery[0],
    ] {
        let tickets = join_all((0..4).map(|at| ticket(&webs[at % 2], ANN))).await;
        let spaced = format!(" {} {}\n", &code[..3], code[3..].to_uppercase());
        let tries = tickets
            .iter()
            .enumerate()
            .map(|(at, ticket)| finish(&webs[at % 2], ticket, if at < 2 { code } else { &spaced }));
        let mut statuses: Vec<_> = join_all(tries)
            .await
            .iter()
            .map(|reply| reply.status)
            .collect();
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 401, 401, 401]);
    }
}

#[tokio::test]
async fn guesses_are_limited_by_account_whatever_the_ticket_and_after_a_restart() {
    let (mut authority, web, clock) =
        start("[rate_limits]\nfailed_codes_per_account = '3/1h'").await;
    let phone = Phone::of(&web, ANN, &clock).await;
    for _ in 0..3 {
        refused(
            finish(&web, &ticket(&web, ANN).await, "wrong").await,
            401,
            "INVALID_CREDENTIALS",
        );
    }
    authority.stop().await;
    authority.restart().await;
    refused(
        finish(&web, &ticket(&web, ANN).await, &phone.next_code()).await,
        429,
        "RATE_LIMITED",
    );
    clock.advance(20 * MINUTE);
    phone.log_in(&web).await;
}

#[tokio::test]
async fn a_recovery_code_works_once_for_its_own_user_and_new_ones_void_the_old() {
    let (_authority, web, clock) = start("").await;
    let (ann, bob) = (
        Phone::of(&web, ANN, &clock).await,
        Phone::of(&web, BOB, &clock).await,
    );
    assert_eq!(ann.recovery.len(), 10);
    let used = ticket(&web, ANN).await;
    refused(
        finish(&web, &used, &bob.recovery[0]).await,
        401,
        "INVALID_CREDENTIALS",
    );
    let me = web.holding(&ok(finish(&web, &used, &ann.recovery[0]).await));
    refused(
        finish(&web, &used, &ann.recovery[1]).await,
        401,
        "INVALID_TOKEN",
    );
    assert_eq!(ok(me.get("/mfa").await)["recoveryCodesLeft"], 9);

    let proof = json!({"password": PASSWORD, "code": ann.recovery[1]});
    let new = ok(me.post("/mfa/recovery-codes", proof).await);
    let waiting = ticket(&web, ANN).await;
    for old in &ann.recovery[..3] {
        refused(
            finish(&web, &waiting, old).await,
            401,
            "INVALID_CREDENTIALS",
        );
    }
    ok(finish(&web, &waiting, new["recoveryCodes"][0].as_str().unwrap()).await);
}

#[tokio::test]
async fn once_a_factor_exists_a_password_alone_changes_none_and_each_change_is_mailed() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (authority, web, clock) = start(&inbox.config()).await;
    let phone = Phone::of(&web, ANN, &clock).await;
    mailed(&inbox, "factor was added").await;
    let me = web.holding(&phone.log_in(&web).await);
    let id = ok(me.get("/mfa").await)["factors"][0]["id"].clone();
    let bare = json!({"password": PASSWORD, "id": id, "name": "Tablet"});
    for route in [
        "/mfa/totp",
        "/mfa/remove",
        "/mfa/rename",
        "/mfa/recovery-codes",
    ] {
        refused(
            me.raw("POST", route, &bare.to_string()).await,
            401,
            "MFA_REQUIRED",
        );
    }
    let by_ticket = json!({"ticket": ticket(&web, ANN).await});
    refused(
        web.post("/mfa/totp", by_ticket).await,
        401,
        "INSUFFICIENT_USER_AUTHENTICATION",
    );

    let proof = || json!({"password": PASSWORD, "code": phone.next_code(), "id": id});
    ok(me
        .post(
            "/mfa/rename",
            jwt::patched(proof(), json!({"name": "Tablet"})),
        )
        .await);
    assert_eq!(ok(me.get("/mfa").await)["factors"][0]["name"], "Tablet");
    mailed(&inbox, "renamed").await;
    ok(me.post("/mfa/remove", proof()).await);
    mailed(&inbox, "factor was removed").await;
    assert_eq!(
        ok(me.get("/mfa").await),
        json!({"factors": [], "recoveryCodesLeft": 0})
    );
    ok(web.login(ANN, PASSWORD).await);
    assert_eq!(authority.admin().events_of("factor_changed").await.len(), 3);
}

#[tokio::test]
async fn an_app_that_was_begun_before_a_factor_existed_cannot_be_confirmed_after() {
    let (_authority, web, clock) = start("").await;
    let owner = web.holding(&ok(web.register(ANN, PASSWORD).await));
    let thief = web.holding(&ok(web.login(ANN, PASSWORD).await));
    let mut codes = Vec::new();
    for who in [&thief, &owner] {
        let begun = ok(who.post("/mfa/totp", json!({"password": PASSWORD})).await);
        codes.push(json!({"code": code_at(text(&begun, "secret"), clock.now())}));
    }
    ok(web.login(ANN, PASSWORD).await);
    refused(
        thief.post("/mfa/totp/confirm", codes[1].clone()).await,
        409,
        "FAILED_PRECONDITION",
    );
    ok(owner.post("/mfa/totp/confirm", codes[1].clone()).await);
    refused(
        thief.post("/mfa/totp/confirm", codes[0].clone()).await,
        409,
        "FAILED_PRECONDITION",
    );
    let change = json!({"currentPassword": PASSWORD, "newPassword": "quiet-fennel-harbor-17"});
    refused(
        thief.post("/change-password", change).await,
        401,
        "INSUFFICIENT_USER_AUTHENTICATION",
    );
}

#[tokio::test]
async fn a_half_finished_login_gets_nothing() {
    let Some(inbox) = Inbox::start().await else {
        return;
    };
    let (authority, web, clock) = start(&inbox.config()).await;
    let phone = Phone::of(&web, ANN, &clock).await;
    let app = openid::App::create(&authority, "shop").await;
    let mut browser = Browser::new(&[authority.http()]);
    give_password(&mut browser)
        .await
        .says(200, "Confirm that it is you");
    app.ask(&mut browser, &[]).await.says(200, "Sign in");
    assert!(!openid::is_signed_in(&mut browser).await);
    let browsers = browser.cookies["__Host-countersign_ticket"].clone();
    refused(
        finish(&web, &browsers, &phone.next_code()).await,
        401,
        "INVALID_TOKEN",
    );

    let early = ticket(&web, ANN).await;
    let as_grant = json!({"tokens": {"accessToken": early, "refreshToken": early}});
    assert_eq!(web.holding(&as_grant).get("/me").await.status, 401);
    assert_eq!(web.refresh(&as_grant).await.status, 401);
    clock.advance(16 * MINUTE);
    refused(
        finish(&web, &early, &phone.next_code()).await,
        401,
        "INVALID_TOKEN",
    );
    let revoked = ticket(&web, ANN).await;
    cli(&authority, &format!("token revoke --subject {ANN}")).await;
    refused(
        finish(&web, &revoked, &phone.next_code()).await,
        401,
        "INVALID_TOKEN",
    );

    let before_reset = ticket(&web, ANN).await;
    ok(web.post("/forgot-password", json!({"email": ANN})).await);
    let token = inbox.token(ANN, inbox::RESET, 0).await;
    ok(web
        .post(
            "/reset-password",
            json!({"token": token, "newPassword": PASSWORD}),
        )
        .await);
    refused(
        finish(&web, &before_reset, &phone.next_code()).await,
        401,
        "INVALID_TOKEN",
    );
    phone.log_in(&web).await;
}

#[tokio::test]
async fn the_rpcs_enrol_ask_for_a_code_and_remove() {
    let (authority, web, clock) = start("").await;
    let key =
        countersign_shared::dial::ApiKey::new(&authority.admin_key().as_str().into()).unwrap();
    let link = || key.clone().on(channel(&authority.url()));
    let (mut accounts, mut factors) = (
        AccountServiceClient::new(link()),
        FactorServiceClient::new(link()),
    );
    let access_token = access(&ok(web.register(ANN, PASSWORD).await)).to_owned();
    let proof = |code: &str| pb::UserProof {
        access_token: access_token.clone(),
        password: PASSWORD.into(),
        code: code.into(),
    };

    let holder = Some(pb::begin_totp_request::Holder::Proof(proof("")));
    let begun = factors
        .begin_totp(pb::BeginTotpRequest {
            holder,
            origin: None,
        })
        .await
        .unwrap()
        .into_inner();
    assert!(
        begun
            .uri
            .starts_with("otpauth://totp/Countersign:ann%40example%2Ecom?secret=")
    );
    let request = pb::ConfirmTotpRequest {
        holder: Some(pb::confirm_totp_request::Holder::AccessToken(
            access_token.clone(),
        )),
        code: code_at(&begun.secret, clock.now()),
        ..Default::default()
    };
    let codes = factors
        .confirm_totp(request)
        .await
        .unwrap()
        .into_inner()
        .recovery_codes;

    let origin = Some(pb::Origin {
        device_id: "phone".into(),
        ..Default::default()
    });
    let request = pb::LoginRequest {
        email: ANN.into(),
        password: PASSWORD.into(),
        origin,
    };
    let status = accounts.login(request).await.unwrap_err();
    let ticket = status.get_details_error_info().unwrap().metadata["ticket"].clone();
    assert!(!status.message().contains(&ticket));
    assert_eq!(refusal::<()>(Err(status)), Reason::MfaRequired);
    let request = pb::LoginWithCodeRequest {
        ticket,
        code: codes[0].clone(),
        origin: None,
    };
    let tokens = factors
        .login_with_code(request)
        .await
        .unwrap()
        .into_inner()
        .tokens
        .unwrap();
    assert_eq!(jwt::payload(&tokens.access_token)["device_id"], "phone");

    let request = pb::ListMyFactorsRequest {
        access_token: tokens.access_token,
    };
    let id = factors
        .list_my_factors(request.clone())
        .await
        .unwrap()
        .into_inner()
        .factors[0]
        .id
        .clone();
    let rename = pb::RenameMyFactorRequest {
        proof: Some(proof(&codes[1])),
        id: id.clone(),
        name: "Old".into(),
        origin: None,
    };
    factors.rename_my_factor(rename).await.unwrap();
    let renew = pb::RenewRecoveryCodesRequest {
        proof: Some(proof(&codes[2])),
        origin: None,
    };
    let codes = factors
        .renew_recovery_codes(renew)
        .await
        .unwrap()
        .into_inner()
        .recovery_codes;
    assert_eq!(
        factors
            .list_my_factors(request)
            .await
            .unwrap()
            .into_inner()
            .factors[0]
            .name,
        "Old"
    );
    let remove = |code| pb::RemoveMyFactorRequest {
        proof: Some(proof(code)),
        id: id.clone(),
        origin: None,
    };
    assert_eq!(
        refusal(factors.remove_my_factor(remove("")).await),
        Reason::MfaRequired
    );
    factors.remove_my_factor(remove(&codes[0])).await.unwrap();
    ok(web.login(ANN, PASSWORD).await);
}

#[tokio::test]
async fn secrets_are_not_in_the_store_and_follow_a_change_of_the_master_key() {
    let (mut authority, web, clock) = start("").await;
    let phone = Phone::of(&web, ANN, &clock).await;
    authority.stop().await;
    let raw = totp_rs::Secret::try_from_base32(&phone.secret).unwrap();
    let secrets = [
        &phone.secret,
        &hex::encode(raw.as_bytes()),
        &phone.recovery[0],
        &phone.recovery[0].replace('-', ""),
    ];
    let files = std::fs::read_dir(authority.data_dir()).unwrap();
    let bytes: Vec<u8> = files
        .flat_map(|file| std::fs::read(file.unwrap().path()).unwrap_or_default())
        .collect();
    let stored = String::from_utf8_lossy(&bytes);
    assert!(stored.contains("last_step") && secrets.iter().all(|secret| !stored.contains(*secret)));

    let master = authority.data_dir().join("master.key");
    let old = authority.write("old.key", std::fs::read(&master).unwrap());
    std::fs::write(master, hex::encode([7; 32])).unwrap();
    for flags in [
        &["--fallback-master-key-file", old.to_str().unwrap()][..],
        &[],
    ] {
        authority.set_flags(flags);
        authority.restart().await;
        phone.log_in(&web).await;
        ok(finish(&web, &ticket(&web, ANN).await, &phone.recovery[flags.len()]).await);
        authority.stop().await;
    }
}

#[tokio::test]
async fn an_admins_reset_ends_the_sessions_and_is_audited() {
    let (authority, web, clock) = start("").await;
    let grant = Phone::of(&web, ANN, &clock).await.log_in(&web).await;
    assert_eq!(
        cli(&authority, &format!("user get {ANN}")).await["factors"],
        json!(["totp"])
    );
    cli(
        &authority,
        &format!("user reset-factors {ANN} --reason lost --wait 10s"),
    )
    .await;
    refused(web.holding(&grant).get("/me").await, 401, "TOKEN_REVOKED");
    ok(web.login(ANN, PASSWORD).await);
    let event = authority.admin().events_of("factors_reset").await.remove(0);
    assert_eq!((&*event.caller, &*event.reason), ("admin", "lost"));
}
