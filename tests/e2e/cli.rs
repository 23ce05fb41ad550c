//! The command line, for scripts and for people.

use crate::prelude::*;
use std::os::unix::fs::PermissionsExt;

/// Runs a command whose words hold no spaces.
async fn cli(authority: &Authority, line: &str) -> Output {
    authority.cli(&line.split(' ').collect::<Vec<_>>()).await
}

/// Runs it with `--json`, and checks its exit status.
async fn script(authority: &Authority, status: i32, line: &str) -> Value {
    let output = cli(authority, &format!("{line} --json")).await;
    assert_eq!(output.status.code(), Some(status), "{line}: {output:?}");
    serde_json::from_str(&output.stdout).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// The cell under `heading` in the first row of a table.
fn cell<'a>(table: &'a str, heading: &str) -> &'a str {
    let [headings, row, ..] = table.lines().collect::<Vec<_>>()[..] else {
        panic!("not a table: {table}")
    };
    row[headings.find(heading).unwrap()..]
        .split("  ")
        .next()
        .unwrap()
}

#[tokio::test]
async fn a_script_can_issue_verify_refresh_and_revoke() {
    let authority = Authority::start().await;
    let sidecar = Sidecar::start(&authority).await;
    let verify = |pair: &Value| {
        format!(
            "token verify {} --sidecar {}",
            text(&pair["access_token"]),
            sidecar.url()
        )
    };

    let issue = r#"token issue --subject ann --audience api --scope read --claims {"n":42} --access-ttl 2m"#;
    let first = script(&authority, 0, issue).await;
    let claims = &script(&authority, 0, &verify(&first)).await["claims"];
    assert_eq!(
        (text(&claims["sub"]), claims["n"].to_string().as_str()),
        ("ann", "42")
    );
    assert_eq!(
        claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(),
        120
    );
    assert_eq!(
        script(&authority, 1, &(verify(&first) + " --scope write")).await["reason"],
        "INSUFFICIENT_SCOPE"
    );

    let second = script(
        &authority,
        0,
        &format!("token refresh {}", text(&first["refresh_token"])),
    )
    .await;
    assert_eq!(second["session_id"], first["session_id"]);
    let revoke = format!(
        "token revoke --session-id {} --wait 30s",
        text(&first["session_id"])
    );
    assert_eq!(script(&authority, 0, &revoke).await["confirmed"], true);
    assert_eq!(
        script(&authority, 1, &verify(&second)).await["reason"],
        "TOKEN_REVOKED"
    );
}

#[tokio::test]
async fn a_wait_that_runs_out_fails_and_verifier_list_shows_who_is_behind() {
    let authority = Authority::start().await;
    assert_eq!(
        cli(&authority, "verifier list").await.success(),
        "no verifiers\n"
    );
    let mut sidecar = Sidecar::builder(&authority)
        .flag("--name", "edge-1")
        .start()
        .await;
    sidecar.freeze();

    let revoked = script(&authority, 1, "token revoke --subject ann --wait 100ms").await;
    assert_eq!(revoked["pending_verifiers"], json!(["edge-1"]));
    let table = cli(&authority, "verifier list").await.success();
    assert_eq!(
        [cell(&table, "NAME"), cell(&table, "CURRENT")],
        ["edge-1", "false"]
    );
    assert_eq!(
        script(&authority, 0, "verifier list").await["head"],
        revoked["revision"]
    );
}

#[tokio::test]
async fn session_list_is_exact_as_json_and_safe_for_a_terminal_as_a_table() {
    let authority = Authority::start().await;
    let user_agent = "\x1b[2J\u{9b}0m\nFirefox";
    let request = pb::IssueRequest {
        user_agent: user_agent.into(),
        device_id: "phone".into(),
        ..login("ann")
    };
    let pair = authority.admin().issue(request).await.unwrap();

    let listed = script(&authority, 0, "session list --device-id phone").await;
    assert_eq!(listed["sessions"][0]["user_agent"], user_agent);
    let table = cli(&authority, "session list --subject ann")
        .await
        .success();
    assert_eq!(
        [cell(&table, "SESSION ID"), cell(&table, "DEVICE ID")],
        [&pair.session_id, "phone"]
    );
    assert!(
        table.lines().count() == 2 && !table.contains(['\x1b', '\u{9b}']),
        "{table:?}"
    );
}

#[tokio::test]
async fn session_list_follows_every_page() {
    let authority = Authority::start().await;
    let api = authority.admin();
    for _ in 0..11 {
        join_all((0..91).map(|_| api.sign_in("ann"))).await;
    }
    assert_eq!(
        api.sessions_of("ann").await.unwrap().len(),
        100,
        "the default page"
    );
    assert_eq!(
        script(&authority, 0, "session list --subject ann").await["sessions"]
            .as_array()
            .unwrap()
            .len(),
        1001
    );
}

#[tokio::test]
async fn clients_are_created_listed_rotated_and_deleted() {
    let authority = Authority::start().await;
    let works = async |key: &str| authority.api(key).issue(login("ann")).await.is_ok();
    let created = script(
        &authority,
        0,
        "client create a-shop --role issuer --audience api --realm shop",
    )
    .await;
    let first = text(&created["api_key"]);
    assert!(works(first).await);

    let table = cli(&authority, "client list").await.success();
    assert_eq!(
        ["NAME", "ROLES", "REALM"].map(|heading| cell(&table, heading)),
        ["a-shop", "issuer", "shop"]
    );
    assert!(
        !script(&authority, 0, "client list")
            .await
            .to_string()
            .contains("csk_")
    );

    let file = authority.dir().join("shop.key");
    let rotate = [
        "client",
        "rotate",
        "a-shop",
        "--overlap",
        "0s",
        "--out",
        file.to_str().unwrap(),
    ];
    assert!(!authority.cli(&rotate).await.success().contains("csk_"));
    assert_eq!(
        std::fs::metadata(&file).unwrap().permissions().mode() & 0o777,
        0o600
    );
    // Were it to go ahead, the key in the file would stop working.
    assert!(authority.cli(&rotate).await.failure().contains("exists"));
    let second = std::fs::read_to_string(&file).unwrap();
    assert_eq!(
        [works(first).await, works(second.trim()).await],
        [false, true]
    );

    cli(&authority, "client delete a-shop").await.success();
    assert!(!works(second.trim()).await);
}

#[tokio::test]
async fn inspect_explains_why_a_token_fails() {
    let clock = frozen_clock();
    let authority = Authority::builder().clock(&clock).start().await;
    let api = authority.admin();
    let expired = api.sign_in("ann").await.access_token;
    clock.advance(20 * MINUTE);
    let (good, revoked) = (
        api.sign_in("ann").await.access_token,
        api.sign_in("bob").await.access_token,
    );
    api.revoke(Target::Subject("bob".into())).await.unwrap();

    assert_eq!(
        script(&authority, 0, &format!("token inspect {good}")).await["claims"],
        jwt::payload(&good)
    );
    for (arguments, reason, why) in [
        (expired, "TOKEN_EXPIRED", "expired at 2027-01-15T08:15:00Z"),
        (revoked, "TOKEN_REVOKED", "signed out everywhere"),
        (
            jwt::with_part(&good, 2, [1; 64]),
            "INVALID_TOKEN",
            "signature",
        ),
        (
            format!("{good} --audience billing"),
            "INVALID_TOKEN",
            "`aud`",
        ),
        (format!("{good} --realm staff"), "INVALID_TOKEN", "`realm`"),
        ("junk".into(), "INVALID_TOKEN", "not a JWT"),
    ] {
        let output = cli(&authority, &format!("token inspect {arguments}")).await;
        assert!(
            output.status.code() == Some(1) && output.stdout.contains(reason),
            "{output:?}"
        );
        assert!(output.stdout.contains(why), "{output:?}");
    }
}

#[tokio::test]
async fn inspect_with_no_key_reads_a_piped_token_and_says_what_it_could_not_check() {
    let authority = Authority::start().await;
    let token = authority.admin().sign_in("ann").await.access_token;
    let inspect = async |token: &str| {
        let input =
            std::fs::File::open(authority.write("token", format!("\u{feff}Bearer {token}\r\n")))
                .unwrap();
        let mut command = authority_command();
        command
            .args(["token", "inspect", "-"])
            .env("COUNTERSIGN_AUTHORITY", authority.url());
        Process::spawn_with_input(&mut command, input)
            .finish()
            .await
    };

    let shown = inspect(&token).await.success();
    assert!(
        shown
            .lines()
            .any(|line| line.starts_with("not_checked") && line.contains("revocation")),
        "{shown}"
    );
    let forged = inspect(&jwt::with_part(&token, 2, [1; 64])).await;
    assert!(
        forged.status.code() == Some(1) && forged.stdout.contains("signature"),
        "{forged:?}"
    );
}

#[tokio::test]
async fn a_failure_goes_to_standard_error_and_says_what_is_wrong() {
    let mut authority = Authority::start().await;
    let refused = cli(&authority, "token refresh junk --json").await;
    assert_eq!(refused.stdout, "");
    assert!(refused.failure().starts_with("error: INVALID_TOKEN: "));
    assert!(
        cli(&authority, "token issue --subject ann --claims [1]")
            .await
            .failure()
            .contains("JSON object")
    );
    assert!(
        cli(&authority, "token revoke --subject ann --token-id 1")
            .await
            .failure()
            .contains("cannot be used")
    );

    let keyless =
        run(authority_command().args(["client", "list", "--authority", &authority.url()])).await;
    assert!(keyless.failure().contains("--api-key-file"));
    authority.stop().await;
    assert!(
        cli(&authority, "client list")
            .await
            .failure()
            .contains(&authority.url())
    );
}

#[tokio::test]
async fn both_programs_print_shell_completions_and_their_version() {
    for (program, flag) in [
        (authority_command as fn() -> _, "--data-dir"),
        (sidecar_command, "--max-staleness"),
    ] {
        assert!(
            run(program().args(["completions", "bash"]))
                .await
                .success()
                .contains(flag)
        );
        assert!(
            run(program().arg("--version"))
                .await
                .success()
                .contains(env!("CARGO_PKG_VERSION"))
        );
    }
}
