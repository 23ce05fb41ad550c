//! Who may call the two services, and with which tokens.

use super::*;

#[tokio::test]
async fn a_caller_needs_the_role_the_realm_and_every_audience() {
    let (authority, users) = start("realm = \"shop\"\naudience = [\"api\", \"web\"]").await;
    let token = users.register(ANN).await.1.access_token;
    assert_eq!(
        (&jwt::payload(&token)["realm"], &jwt::payload(&token)["aud"]),
        (&json!("shop"), &json!(["api", "web"]))
    );
    let both: &[&str] = &["api", "web"];
    for (name, role, realm, audiences, allowed) in [
        ("manager", Role::Admin, "shop", both, [true, true]),
        ("front", Role::Issuer, "shop", both, [true, false]),
        ("edge", Role::Verifier, "shop", both, [false, false]),
        ("stranger", Role::Admin, "staff", both, [false, false]),
        ("narrow", Role::Admin, "shop", &["api"], [false, false]),
    ] {
        let key = authority
            .admin()
            .create_client(name, role, realm, audiences)
            .await
            .unwrap();
        let caller = Users::with_key(&authority, &key);
        let found = call!(caller.directory(), get_user, GetUserRequest { user: ANN });
        for (outcome, is_allowed) in [caller.me(&token).await.map(drop), found.map(drop)]
            .into_iter()
            .zip(allowed)
        {
            let reason = outcome.is_err().then(|| refusal(outcome));
            assert_eq!(reason, (!is_allowed).then_some(Reason::Forbidden), "{name}");
        }
    }
    let keyless = AccountServiceClient::new(channel(&authority.url()))
        .get_me(pb::GetMeRequest::default())
        .await;
    assert_eq!(refusal(keyless), Reason::Unauthorized);
}

#[tokio::test]
async fn only_an_access_token_from_an_account_login_is_taken() {
    let (authority, users) = start("").await;
    let (ann, pair) = users.register(ANN).await;
    let issued = authority.admin().sign_in(&ann.id).await;
    for token in [&issued.access_token, &pair.refresh_token] {
        assert_eq!(refusal(users.me(token).await), Reason::InvalidToken);
    }
    assert!(users.refresh(&issued).await.is_err());
    assert!(
        authority
            .admin()
            .refresh(&pair.refresh_token)
            .await
            .is_err()
    );
    users.refresh(&pair).await.unwrap();
}

#[tokio::test]
async fn both_services_say_so_when_accounts_are_off() {
    let authority = Authority::start().await;
    assert_eq!(
        refusal(Users::of(&authority).login(ANN, PASSWORD).await),
        Reason::FailedPrecondition
    );
    assert!(
        command_line(&authority, "user list")
            .await
            .failure()
            .contains("accounts are off")
    );
}

#[tokio::test]
async fn the_address_is_in_the_token_only_if_configured() {
    for (setting, expected) in [("", Value::Null), ("email_in_token = true", json!(ANN))] {
        let (_authority, users) = start(setting).await;
        let first = users.register(" Ann@Example.com").await.1;
        let refreshed = users.refresh(&first).await.unwrap();
        assert_eq!(
            refusal(users.switch(&refreshed, "").await),
            Reason::InvalidArgument
        );
        for pair in [first, refreshed] {
            assert_eq!(jwt::payload(&pair.access_token)["email"], expected);
        }
    }
}

#[tokio::test]
async fn an_admin_of_the_accounts_alone_cannot_undo_what_a_wider_one_did() {
    let (authority, users) = start("").await;
    let (user, _) = users.register(ANN).await;
    script(&authority, 0, &format!("user disable {ANN}")).await;
    let narrow = Users::with_key(
        &authority,
        &authority.admin().key_for("narrow", Role::Admin).await,
    );
    let enabled = call!(
        narrow.directory(),
        set_user_disabled,
        SetUserDisabledRequest {
            user: ANN,
            disabled: false
        }
    );
    assert_eq!(refusal(enabled), Reason::Forbidden);
    assert_eq!(
        refusal(call!(
            narrow.directory(),
            delete_user,
            DeleteUserRequest { user: ANN }
        )),
        Reason::Forbidden
    );

    let unrelated = authority.api(
        &authority
            .admin()
            .create_client("other", Role::Issuer, "", &["other"])
            .await
            .unwrap(),
    );
    let set_key = async |subject: &str| {
        let public_key = countersign_shared::seal::SecretKey::generate()
            .public_key()
            .as_bytes()
            .to_vec();
        call!(
            unrelated.seals(),
            set_public_key,
            SetPublicKeyRequest {
                subject: subject,
                public_key: public_key
            }
        )
    };
    assert_eq!(refusal(set_key(&user.id).await), Reason::Forbidden);
    set_key("its-own-user").await.unwrap();
}

#[tokio::test]
async fn with_the_setting_an_access_token_alone_cannot_switch_organization() {
    let (_authority, users) = start("switch_needs_refresh_token = true").await;
    let (_, first) = users.register(ANN).await;
    users.create_organization("acme").await.unwrap();
    users.set_member("acme", ANN, "").await.unwrap();
    let (pair, other) = (
        users.refresh(&first).await.unwrap(),
        users.login(ANN, PASSWORD).await.unwrap(),
    );
    let switch = async |refresh_token: &str| {
        call!(
            users.own(),
            switch_organization,
            SwitchOrganizationRequest {
                access_token: &pair.access_token,
                organization_id: "acme",
                refresh_token: refresh_token
            }
        )
    };
    for (given, reason) in [
        ("", Reason::Unauthorized),
        (&pair.access_token, Reason::InvalidToken),
        (&other.refresh_token, Reason::InvalidToken),
        (&first.refresh_token, Reason::TokenReused),
    ] {
        assert_eq!(refusal(switch(given).await), reason);
    }
    switch(&pair.refresh_token).await.unwrap();
}
