//! Revoking what we did not issue.

use super::*;

/// The other valid ES256 signature of the same text: (r, n - s).
fn malleated(token: &str) -> String {
    let order =
        hex::decode("ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551").unwrap();
    let (mut signature, mut borrow) = (jwt::part(token, 2), 0);
    for (s, n) in signature[32..].iter_mut().zip(order).rev() {
        let difference = i16::from(n) - i16::from(*s) - borrow;
        (*s, borrow) = (difference.rem_euclid(256) as u8, i16::from(difference < 0));
    }
    jwt::with_part(token, 2, signature)
}

#[tokio::test]
async fn a_token_with_no_id_is_revoked_under_either_of_its_signatures() {
    let clock = frozen_clock();
    let legacy = Foreign::new("legacy", &clock);
    let rig = Rig::start(&legacy.entry("allow_missing = ['jti']"), "legacy", &clock).await;
    let [token, other] = [1, 2].map(|n| legacy.token(json!({"jti": null, "n": n})));
    let twin = malleated(&token);
    assert_ne!(twin, token);
    assert_eq!(
        [rig.verdict(&token).await, rig.verdict(&twin).await],
        [Ok(()); 2]
    );

    rig.revoke("", Target::Token(token.clone())).await;
    assert_eq!(
        [rig.verdict(&token).await, rig.verdict(&twin).await],
        [REVOKED; 2]
    );
    assert_eq!(rig.verdict(&other).await, Ok(()));

    let signed = other.rsplit_once('.').unwrap().0;
    let hash = jwt::encode(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        signed.as_bytes(),
    ));
    rig.revoke("legacy", Target::TokenId(format!("sha256:{hash}")))
        .await;
    assert_eq!(rig.verdict(&other).await, REVOKED);
}

#[tokio::test]
async fn a_subject_is_cut_off_by_iat_and_a_tie_is_refused() {
    let clock = frozen_clock();
    let legacy = Foreign::new("legacy", &clock);
    let rig = Rig::start(&legacy.entry("allow_missing = ['iat']"), "legacy", &clock).await;
    let issued = |iat: i64| legacy.token(json!({"iat": iat, "exp": iat + 600, "rev": u32::MAX}));

    for _ in 0..2 {
        let now = legacy.now();
        let undated = legacy.token(json!({"iat": null, "exp": now + 600}));
        assert_eq!(rig.verdict(&issued(now)).await, Ok(()));
        rig.revoke("legacy", Target::Subject("ann".into())).await;
        for (token, expected) in [
            (issued(now - 1), REVOKED),
            (issued(now), REVOKED),
            (undated, REVOKED),
            (issued(now + 1), Ok(())),
        ] {
            assert_eq!(
                rig.verdict(&token).await,
                expected,
                "{}",
                jwt::payload(&token)
            );
        }
        assert_eq!(
            rig.verdict(&legacy.token(json!({"sub": "bob"}))).await,
            Ok(())
        );
        clock.advance(SECOND * 2);
    }
}

#[tokio::test]
async fn one_issuers_ids_and_subjects_never_stand_for_anothers_or_ours() {
    let clock = frozen_clock();
    let [one, two] = ["one", "two"].map(|realm| Foreign::new(realm, &clock));
    let rig = Rig::start(&(one.entry("") + &two.entry("")), "default,one,two", &clock).await;
    let admin = rig.authority.admin();
    let ours = admin.sign_in("ann").await;
    let (id, session, ours) = (
        jwt::id(&ours.access_token),
        ours.session_id,
        ours.access_token,
    );
    let [first, second] =
        [&one, &two].map(|issuer| issuer.token(json!({"jti": id, "sid": session})));

    for target in [
        Target::TokenId(id.clone()),
        Target::Token(first.clone()),
        Target::Subject("ann".into()),
    ] {
        rig.revoke("one", target).await;
        let verdicts = [
            rig.verdict(&first).await,
            rig.verdict(&second).await,
            rig.verdict(&ours).await,
        ];
        assert_eq!(verdicts, [REVOKED, Ok(()), Ok(())]);
    }
    for target in [
        Target::TokenId(id),
        Target::SessionId(session),
        Target::Subject("ann".into()),
    ] {
        rig.revoke("default", target).await;
        assert_eq!(
            [rig.verdict(&ours).await, rig.verdict(&second).await],
            [REVOKED, Ok(())]
        );
    }

    let as_client_of = async |realm| {
        let client = rig.authority.api(
            &admin
                .create_client(realm, Role::Issuer, realm, &[AUDIENCE])
                .await
                .unwrap(),
        );
        client.revoke(Target::Token(second.clone())).await
    };
    assert_eq!(refusal(as_client_of("one").await), Reason::Forbidden);
    as_client_of("two").await.unwrap();
    rig.sidecar.comes_to(REVOKED, &second).await;
}

#[tokio::test]
async fn a_revocation_is_kept_for_as_long_as_the_issuers_token_could_be_good() {
    let clock = frozen_clock();
    let legacy = Foreign::new("legacy", &clock);
    let config = format!(
        "sweep_every = '10ms'\n{}",
        legacy
            .entry("allow_missing = ['iat']")
            .replace("'1h'", "'90d'")
    );
    let mut rig = Rig::start(&config, "legacy", &clock).await;
    let in_days = |days: i64| legacy.now() + days * 86_400;
    let by_id = legacy.token(json!({"exp": in_days(90), "jti": "t-1"}));
    let by_subject = legacy.token(json!({"exp": in_days(90), "sub": "bob"}));
    // Too far off to be good now, but it will be in its last 90 days.
    let [early, spared] = [(); 2].map(|()| legacy.token(json!({"exp": in_days(200), "iat": null})));
    rig.revoke("legacy", Target::TokenId("t-1".into())).await;
    rig.revoke("legacy", Target::Subject("bob".into())).await;
    rig.revoke("legacy", Target::Token(early.clone())).await;
    rig.revoke(
        "legacy",
        Target::Token(legacy.token(json!({"exp": 1e300, "iat": null}))),
    )
    .await;

    for (days, tokens, expected) in [
        (89, [by_id, by_subject], [REVOKED; 2]),
        (110, [early, spared], [REVOKED, Ok(())]),
    ] {
        rig.sidecar.stop().await;
        // The sweep of this session shows that the authority has looked for what it can drop.
        rig.authority.admin().sign_in("cat").await;
        clock.advance(MINUTE * 60 * 24 * days);
        eventually("the sweep", async || {
            rig.authority.rows("sessions").await == 0
        })
        .await;
        rig.sidecar.respawn().await;
        rig.sidecar.ready().await;
        assert_eq!(
            [rig.verdict(&tokens[0]).await, rig.verdict(&tokens[1]).await],
            expected,
            "{days} days on"
        );
    }
}
