//! What an issuer's entry lets through, and as whom.

use super::*;

#[tokio::test]
async fn what_a_token_lacks_is_allowed_only_by_name() {
    let clock = frozen_clock();
    let issuers = ["kid", "jti", "aud", "iss", "iat"].map(|name| Foreign::new(name, &clock));
    let entry = |issuer: &Foreign| {
        issuer.entry(&format!(
            "allow_missing = ['{}']\naudiences = ['api']",
            issuer.realm
        ))
    };
    let rig = Rig::start(
        &issuers.iter().map(entry).collect::<String>(),
        "kid,jti,aud,iss,iat",
        &clock,
    )
    .await;

    for issuer in &issuers {
        assert_eq!(rig.verdict(&issuer.token(json!({}))).await, Ok(()));
        for name in ["kid", "jti", "aud", "iss", "iat", "exp", "sub"] {
            let token = issuer.token_with(json!({name: null}), json!({name: null}));
            let expected = if name == issuer.realm {
                Ok(())
            } else {
                INVALID
            };
            assert_eq!(
                rig.verdict(&token).await,
                expected,
                "no {name}, where {} may be missing",
                issuer.realm
            );
        }
        // Being allowed to lack something is not being allowed to have it wrong.
        for wrong in [
            json!({"aud": "other"}),
            json!({"aud": []}),
            json!({"iss": "other"}),
            json!({"iat": "now"}),
        ] {
            assert_eq!(
                rig.verdict(&issuer.token(wrong.clone())).await,
                INVALID,
                "{wrong}"
            );
        }
        assert_eq!(
            rig.verdict(&issuer.token_with(json!({"kid": "other"}), json!({})))
                .await,
            INVALID
        );
    }
}

#[tokio::test]
async fn claims_are_mapped_and_the_realm_is_never_the_issuers_choice() {
    let clock = frozen_clock();
    let legacy = Foreign::new("legacy", &clock);
    let names =
        "claim_names = { sub = 'user_id', jti = 'meta.id', scope = 'scp', client_id = 'azp' }";
    let rig = Rig::start(&legacy.entry(names), "default,legacy", &clock).await;

    let own = json!({"user_id": 42, "meta": {"id": "t-1"}, "scp": ["read", "write"], "azp": "web", "realm": "default"});
    let token = legacy.token(own);
    let reply = rig.sidecar.auth(&token).await;
    let identity = [
        "x-auth-subject",
        "x-auth-realm",
        "x-auth-scope",
        "x-auth-client",
    ]
    .map(|name| reply.header(name));
    assert_eq!(identity, ["42", "legacy", "read write", "web"]);
    let verified = rig.sidecar.verify(&token, &["write"]).await.unwrap();
    let seen = countersign_shared::wire::from_object(
        serde_json::from_value(json!({"realm": "legacy"})).unwrap(),
    );
    assert_eq!(
        verified.claims.unwrap().fields["realm"],
        seen.fields["realm"]
    );

    for user in [json!(null), json!(""), json!({"id": 1})] {
        assert_eq!(
            rig.verdict(&legacy.token(json!({"user_id": user, "meta": {"id": "t-2"}})))
                .await,
            INVALID
        );
    }
    rig.revoke("legacy", Target::TokenId("t-1".into())).await;
    assert_eq!(rig.verdict(&token).await, REVOKED);
}

#[tokio::test]
async fn an_issuers_refresh_tokens_are_told_from_its_access_tokens() {
    let clock = frozen_clock();
    let [typed, marked, unmarked] =
        ["typed", "marked", "unmarked"].map(|realm| Foreign::new(realm, &clock));
    let config = typed.entry("access_typ = 'at+JWT'")
        + &marked.entry("access_claims = { token_type = 'access' }")
        + &unmarked.entry("refresh_claims = { refresh = true }");
    let rig = Rig::start(&config, "typed,marked,unmarked", &clock).await;

    for (token, expected) in [
        (
            typed.token_with(json!({"typ": "application/at+jwt"}), json!({})),
            Ok(()),
        ),
        (typed.token_with(json!({"typ": "JWT"}), json!({})), INVALID),
        (typed.token(json!({})), INVALID),
        (marked.token(json!({"token_type": "access"})), Ok(())),
        (marked.token(json!({"token_type": "refresh"})), INVALID),
        (marked.token(json!({})), INVALID),
        (unmarked.token(json!({})), Ok(())),
        (unmarked.token(json!({"refresh": false})), Ok(())),
        (unmarked.token(json!({"refresh": true})), INVALID),
    ] {
        assert_eq!(
            rig.verdict(&token).await,
            expected,
            "{} {}",
            jwt::header(&token),
            jwt::payload(&token)
        );
    }
}

#[tokio::test]
async fn no_token_is_good_for_longer_than_max_token_lifetime() {
    let clock = frozen_clock();
    let legacy = Foreign::new("legacy", &clock);
    let rig = Rig::start(&legacy.entry("allow_missing = ['iat']"), "legacy", &clock).await;
    let now = legacy.now();

    for (times, expected) in [
        (json!({"exp": now + 3600}), Ok(())),
        (json!({"exp": now as f64 + 60.5}), Ok(())),
        (json!({"exp": now + 3601}), INVALID),
        (json!({"iat": now - 3600, "exp": now + 60}), INVALID),
        (json!({"iat": null, "exp": now + 7200}), INVALID),
        (
            json!({"iat": now + 3600, "nbf": now, "exp": now + 7200}),
            INVALID,
        ),
        (json!({"iat": i64::MIN, "exp": u64::MAX}), INVALID),
        (json!({"iat": null, "exp": 1e300}), INVALID),
        (json!({"nbf": now + 60}), INVALID),
        (
            json!({"iat": now - 120, "exp": now - 60}),
            Err(Reason::TokenExpired),
        ),
    ] {
        assert_eq!(
            rig.verdict(&legacy.token(times.clone())).await,
            expected,
            "{times}"
        );
    }
}

#[tokio::test]
async fn one_issuers_key_never_stands_for_anothers_or_ours() {
    let clock = frozen_clock();
    let [one, two] = ["one", "two"].map(|realm| Foreign::new(realm, &clock));
    let config =
        one.entry("allow_missing = ['iss', 'kid']") + &two.entry("allow_missing = ['iss', 'kid']");
    let rig = Rig::start(&config, "default,one,two", &clock).await;
    let ours = rig.authority.admin().sign_in("ann").await.access_token;
    assert_eq!(rig.verdict(&ours).await, Ok(()));

    for header in [
        json!({}),
        json!({"kid": "two"}),
        json!({"kid": null}),
        jwt::header(&ours),
    ] {
        for claims in [two.claims(json!({})), jwt::payload(&ours)] {
            assert_eq!(
                rig.verdict(&one.token_with(header.clone(), claims)).await,
                INVALID,
                "{header}"
            );
        }
    }
    for issuer in [&one, &two] {
        let nameless = issuer.token_with(
            json!({"kid": null}),
            json!({"iss": null, "realm": "default"}),
        );
        assert_eq!(
            rig.sidecar.auth(&nameless).await.header("x-auth-realm"),
            issuer.realm
        );
    }
    let unsigned = jwt::with_part(&one.token_with(json!({"alg": "none"}), json!({})), 2, "");
    let keyed_by_public = files::hs256(one.jwk().to_string(), &one.claims(json!({})));
    assert_eq!(
        [
            rig.verdict(&unsigned).await,
            rig.verdict(&keyed_by_public).await
        ],
        [INVALID; 2]
    );

    let request = pb::IssueRequest {
        realm: "one".into(),
        ..login("ann")
    };
    assert_eq!(
        refusal(rig.authority.admin().issue(request).await),
        Reason::FailedPrecondition
    );
}

#[tokio::test]
async fn a_sidecar_takes_a_foreign_realm_only_if_it_names_it_and_its_client_has_it() {
    let clock = frozen_clock();
    let legacy = Foreign::new("legacy", &clock);
    let rig = Rig::start(&legacy.entry(""), "default", &clock).await;
    let (admin, token) = (rig.authority.admin(), legacy.token(json!({})));
    assert_eq!(rig.sidecar.verdict(&token).await, INVALID);

    let narrow = rig
        .authority
        .api(&admin.key_for("narrow", Role::Verifier).await);
    let hello = pb::Hello {
        realms: vec!["default".into(), "legacy".into()],
        ..Watcher::hello(None)
    };
    assert_eq!(
        refusal(Watcher::open(&narrow, hello).await),
        Reason::Forbidden
    );
    assert_eq!(narrow.verdict(&token).await, INVALID);

    let wide = admin
        .create_client("wide", Role::Verifier, "*", &[AUDIENCE])
        .await
        .unwrap();
    let both = Sidecar::builder(&rig.authority)
        .key(&wide)
        .flag("--realm", "default,legacy")
        .clock(&clock);
    let both = both.start().await;
    assert_eq!(
        [
            both.verdict(&token).await,
            both.verdict(&admin.sign_in("ann").await.access_token).await
        ],
        [Ok(()); 2]
    );
}
