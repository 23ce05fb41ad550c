use super::*;

impl Site {
    /// Runs a command whose words hold no spaces, with `--json`.
    async fn run(&self, line: &str) -> Output {
        self.authority
            .cli(&line.split(' ').chain(["--json"]).collect::<Vec<_>>())
            .await
    }

    async fn script(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(line).await.success()).unwrap()
    }
}

#[tokio::test]
async fn token_issue_and_refresh_carry_the_device_the_origin_and_the_callers_decisions() {
    let site = Site::start().await;
    let issue = "token issue --subject ann --audience api --profile single --device-id";
    site.script(&format!("{issue} phone")).await;
    assert!(
        site.run(&format!("{issue} tablet"))
            .await
            .failure()
            .contains("SESSION_LIMIT")
    );
    site.script(&format!("{issue} tablet --replace-existing"))
        .await;

    let issue = "token issue --subject bob --audience api --profile careful --device-id phone --ip 192.0.2.1";
    let refresh = format!(
        "token refresh {}",
        site.script(issue).await["refresh_token"].as_str().unwrap()
    );
    assert!(
        site.run(&format!("{refresh} --device-id tablet"))
            .await
            .failure()
            .contains("DEVICE_MISMATCH")
    );
    assert!(
        site.run(&format!("{refresh} --ip 198.51.100.1"))
            .await
            .failure()
            .contains("STEP_UP_REQUIRED")
    );
    site.script(&format!("{refresh} --ip 198.51.100.1 --step-up-done"))
        .await;
}

#[tokio::test]
async fn session_commands_set_claims_and_end_the_others() {
    let mut site = Site::start().await;
    let (kept, other) = (site.api.sign_in("ann").await, site.api.sign_in("ann").await);
    let id = &kept.session_id;
    let session = site
        .script(&format!(
            r#"session set-claims {id} --claims {{"seats":5}}"#
        ))
        .await;
    assert_eq!(session["claims"], json!({"seats": 5}));
    assert_eq!(
        site.script("session list --subject ann").await["sessions"][0],
        session
    );

    let answer = site
        .script(&format!("session revoke-others {id} --wait 30s"))
        .await;
    assert_eq!(
        (&answer["ended"], &answer["confirmed"]),
        (&json!(1), &json!(true))
    );
    assert_eq!(site.standing([&kept, &other]).await, [true, false]);

    site.api.sign_in("ann").await;
    site.sidecar.freeze();
    assert_eq!(
        site.run(&format!("session revoke-others {id} --wait 50ms"))
            .await
            .status
            .code(),
        Some(1)
    );
}

#[tokio::test]
async fn subject_commands_disable_and_enable_in_the_realm_that_they_name() {
    let site = Site::start().await;
    let in_staff = async || {
        site.api
            .issue(pb::IssueRequest {
                realm: "staff".into(),
                ..login("ann")
            })
            .await
    };
    assert_eq!(
        site.script("subject disable ann --realm staff --reason left --wait 30s")
            .await["confirmed"],
        true
    );
    site.api.sign_in("ann").await;
    site.script("subject enable ann").await;
    assert_eq!(refusal(in_staff().await), Reason::SubjectDisabled);
    site.script("subject enable ann --realm staff").await;
    in_staff().await.unwrap();
}

#[tokio::test]
async fn token_reinstate_undoes_token_revoke() {
    let site = Site::start().await;
    let token = site.api.sign_in("ann").await.access_token;
    site.script(&format!(
        "token revoke --token-id {} --wait 30s",
        jwt::id(&token)
    ))
    .await;
    assert_eq!(
        site.sidecar.verdict(&token).await,
        Err(Reason::TokenRevoked)
    );
    site.script(&format!("token reinstate {} --wait 30s", jwt::id(&token)))
        .await;
    assert_eq!(site.sidecar.verdict(&token).await, Ok(()));
}
