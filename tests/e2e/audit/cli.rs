//! `countersign audit`.

use super::*;

const HOSTILE: &str = "ann\n9 revocation caller=root \u{1b}[2J\u{9b}\u{202e}\"";

async fn lines(authority: &Authority, flags: &str) -> Vec<String> {
    let words: Vec<_> = ["audit"].into_iter().chain(flags.split(' ')).collect();
    authority
        .cli(&words)
        .await
        .success()
        .lines()
        .map(String::from)
        .collect()
}

#[tokio::test]
async fn a_line_starts_with_the_sequence_time_and_kind_and_each_flag_filters() {
    let authority = Authority::start().await;
    let api = authority.admin();
    let ann = api.sign_in("ann").await;
    api.sign_in("bob").await;
    authority
        .cli(&[
            "token",
            "revoke",
            "--subject",
            "ann",
            "--reason",
            "a lost phone",
        ])
        .await
        .success();

    let event = stored(&api, "revocation").await.remove(0);
    let (sequence, time) = (event.sequence, Time::from(event.time.unwrap()));
    let rest = r#"realm=default caller=admin peer=127.0.0.1 subject=ann reason="a lost phone" detail="every session""#;
    assert_eq!(
        lines(&authority, "--kind revocation").await,
        [format!("{sequence} {time} revocation {rest}")]
    );
    for (flags, count) in [
        ("--kind issue,revocation --since 1h", 3),
        ("--subject ann --since 2020-01-01", 2),
        ("--subject ann --security-only", 1),
        ("--caller admin --realm default", 3),
        (&format!("--session-id={}", ann.session_id), 1),
        (&format!("--after {}", sequence - 2), 2),
        ("--since 2999-01-31T08:00:00Z", 0),
    ] {
        assert_eq!(lines(&authority, flags).await.len(), count, "{flags}");
    }
    assert!(
        authority
            .cli(&["audit", "--kind", "isue"])
            .await
            .failure()
            .contains("among issue, refresh")
    );
    assert!(
        authority
            .cli(&["audit", "--since", "yesterday"])
            .await
            .failure()
            .contains("like 2h")
    );
}

#[tokio::test]
async fn hostile_text_stays_inside_its_field() {
    let authority = Authority::start().await;
    let request = pb::IssueRequest {
        user_agent: HOSTILE.into(),
        device_id: "x=y".into(),
        ..login(HOSTILE)
    };
    authority.admin().issue(request).await.unwrap();
    let (text, json) = (
        lines(&authority, "--kind issue").await,
        lines(&authority, "--kind issue --json").await,
    );
    for printed in [&text, &json] {
        assert!(
            printed.len() == 1 && printed[0].bytes().all(|byte| (b' '..=b'~').contains(&byte)),
            "{printed:?}"
        );
    }
    let quoted = r#" subject="ann\n9 revocation caller=root \u001b[2J\u009b\u202e\"" "#;
    assert!(
        text[0].contains(quoted) && text[0].contains(r#" device_id="x=y""#),
        "{text:?}"
    );
    let event: Value = serde_json::from_str(&json[0]).unwrap();
    assert_eq!(
        [&event["subject"], &event["user_agent"], &event["kind"]],
        [HOSTILE, HOSTILE, "issue"]
    );
}

#[tokio::test]
async fn follow_prints_events_as_they_happen_and_says_where_to_go_on() {
    let mut authority = Authority::start().await;
    let api = authority.admin();
    api.sign_in("earlier").await;
    let mut command = authority_command();
    command.args([
        "audit",
        "--follow",
        "--json",
        "--authority",
        &authority.url(),
        "--api-key-file",
    ]);
    let mut following = Process::spawn(command.arg(authority.admin_key_file()));
    eventually("it to follow", async || {
        following.stderr().contains("following from")
    })
    .await;
    api.sign_in("ann").await;
    eventually("a line", async || following.stdout().ends_with('\n')).await;
    let event: Value = serde_json::from_str(&following.stdout()).unwrap();
    assert_eq!(event["subject"], "ann");

    authority.stop().await;
    let complaint = following.finish().await.failure();
    assert!(
        complaint.contains(&format!("go on with --after {}\n", event["sequence"])),
        "{complaint}"
    );
}
