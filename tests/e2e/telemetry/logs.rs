use super::*;

#[tokio::test]
async fn with_json_every_line_of_both_programs_is_an_object_whatever_a_caller_sends() {
    const HOSTILE: &str = "x\"}\n{\"level\":\"ERROR\"\u{1b}[2J";
    let mut authority = Authority::builder()
        .flag("--log-format", "json")
        .flag("--log-level", "debug")
        .start()
        .await;
    let mut sidecar = Sidecar::builder(&authority)
        .env(&[("COUNTERSIGN_LOG_FORMAT", "json")])
        .start()
        .await;
    let target = Some(Target::Subject("ann".into()));
    let request = pb::RevokeRequest {
        target,
        reason: HOSTILE.into(),
        ..Default::default()
    };
    authority.admin().tokens().revoke(request).await.unwrap();
    sidecar.stop().await;
    authority.stop().await;

    for server in [&*authority, &*sidecar] {
        let lines: Vec<Value> = server
            .log()
            .lines()
            .map(|line| serde_json::from_str(line).expect(line))
            .collect();
        for line in &lines {
            assert!(
                line["timestamp"].is_string()
                    && line["message"].is_string()
                    && line["level"] != "ERROR",
                "{line}"
            );
        }
        let listening = lines
            .iter()
            .find(|line| line["message"] == "listening")
            .unwrap();
        assert_eq!(
            [&listening["level"], &listening["grpc"]],
            ["INFO", &server.grpc().to_string()]
        );
    }
    assert!(
        authority.log().contains("[2J") && !authority.log().contains('\u{1b}'),
        "{}",
        authority.log()
    );
}
