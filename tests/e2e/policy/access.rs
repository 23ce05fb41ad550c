use super::*;

#[tokio::test]
async fn an_issuer_manages_sessions_and_only_an_admin_reinstates() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    // The requests are empty, so a caller who gets past the gate is told so.
    let reasons = async |key: &str| {
        let api = authority.api(key);
        [
            refusal(api.revoke_others("").await),
            refusal(api.set_claims("", json!({})).await),
            refusal(api.disable("").await),
            refusal(api.enable("").await),
            refusal(api.reinstate("").await),
        ]
    };
    let (open, shut) = (Reason::InvalidArgument, Reason::Forbidden);
    assert_eq!(reasons("csk_wrong").await, [Reason::Unauthorized; 5]);
    assert_eq!(
        reasons(&admin.key_for("edge", Role::Verifier).await).await,
        [shut; 5]
    );
    assert_eq!(
        reasons(&admin.key_for("web", Role::Issuer).await).await,
        [open, open, open, open, shut]
    );
    assert_eq!(
        reasons(&admin.key_for("ops", Role::Admin).await).await,
        [open; 5]
    );
}

#[tokio::test]
async fn only_its_own_client_or_an_admin_of_its_audiences_sets_a_sessions_claims() {
    let authority = Authority::start().await;
    let admin = authority.admin();
    let client = async |name, role, audience| {
        authority.api(
            &admin
                .create_client(name, role, "", &[audience])
                .await
                .unwrap(),
        )
    };
    let owner = client("web", Role::Issuer, AUDIENCE).await;
    let id = owner.sign_in("ann").await.session_id;

    for stranger in [
        client("shop", Role::Issuer, AUDIENCE).await,
        client("billing", Role::Admin, "billing").await,
    ] {
        assert_eq!(
            refusal(stranger.set_claims(&id, json!({"role": "root"})).await),
            Reason::Forbidden
        );
    }
    for api in [owner, client("ops", Role::Admin, AUDIENCE).await] {
        api.set_claims(&id, json!({"role": "editor"}))
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn subjects_devices_and_limits_of_one_realm_mean_nothing_in_another() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let admin = authority.admin();
    let shop = authority.api(&admin.key_for("shop", Role::Admin).await);
    let office = authority.api(
        &admin
            .create_client("office", Role::Admin, "staff", &[AUDIENCE])
            .await
            .unwrap(),
    );
    let employee = office.issue(on("till", "ann", "desk")).await.unwrap();
    shop.issue(on("till", "bob", "desk")).await.unwrap();
    shop.issue(on("till", "ann", "counter")).await.unwrap();

    assert_eq!(
        refusal(shop.revoke_others(&employee.session_id).await),
        Reason::NotFound
    );
    assert_eq!(
        refusal(shop.set_claims(&employee.session_id, json!({})).await),
        Reason::NotFound
    );
    shop.disable("ann").await.unwrap();
    office.refresh(&employee.refresh_token).await.unwrap();
    office.enable("ann").await.unwrap();
    assert_eq!(
        refusal(shop.issue(login("ann")).await),
        Reason::SubjectDisabled
    );

    let token_id = jwt::id(&employee.access_token);
    office
        .revoke(Target::TokenId(token_id.clone()))
        .await
        .unwrap();
    shop.reinstate(&token_id).await.unwrap();
    assert_eq!(
        office.verdict(&employee.access_token).await,
        Err(Reason::TokenRevoked)
    );

    let (ann, staff) = (|| "ann".to_owned(), || "staff".to_owned());
    let disable = pb::DisableSubjectRequest {
        subject: ann(),
        realm: staff(),
        ..Default::default()
    };
    let enable = pb::EnableSubjectRequest {
        subject: ann(),
        realm: staff(),
    };
    let reinstate = pb::ReinstateRequest {
        token_id,
        realm: staff(),
        ..Default::default()
    };
    assert_eq!(
        refusal(shop.sessions().disable_subject(disable).await),
        Reason::Forbidden
    );
    assert_eq!(
        refusal(shop.sessions().enable_subject(enable).await),
        Reason::Forbidden
    );
    assert_eq!(
        refusal(shop.tokens().reinstate(reinstate).await),
        Reason::Forbidden
    );
}
