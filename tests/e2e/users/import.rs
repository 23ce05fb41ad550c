//! Moving accounts in and out.

use super::*;
use pb::import_result::Outcome;
use std::os::unix::fs::PermissionsExt;

/// Has the form of a bcrypt hash.
const HASH: &str = "$2b$04$abcdefghijklmnopqrstuuABCDEFGHIJKLMNOPQRSTUVWXYZ0123.";

pub(super) fn import(authority: &Authority, contents: impl AsRef<[u8]>) -> String {
    format!(
        "user import {}",
        authority.write("users", contents).display()
    )
}

fn counts(report: &Value) -> [u64; 3] {
    ["created", "existing", "bad"].map(|name| report[name].as_u64().unwrap())
}

#[tokio::test]
async fn hashes_from_pythons_bcrypt_log_in_and_become_argon2id() {
    let Some(mut python) = tools::python() else {
        return;
    };
    let (authority, users) = start("").await;
    // The third is not in NFKC, and the last has its 72nd byte inside a character.
    let passwords = [
        "short".into(),
        "long ".repeat(20),
        "pa\u{308}ss ﬁ 🔐".into(),
        format!("x{}", "č".repeat(40)),
    ];
    let file = run(python
        .arg("tests/python/bcrypt_users.py")
        .args(&passwords)
        .env("PYTHONUTF8", "1"))
    .await
    .success();
    assert_eq!(
        counts(&script(&authority, 0, &import(&authority, file)).await),
        [12, 0, 0]
    );
    for record in users.records().await {
        let email = record.user.unwrap().email;
        assert!(
            record
                .password_hash
                .starts_with(&format!("${}$", &email[..2]))
        );
        let password = &passwords[email[3..4].parse::<usize>().unwrap()];
        assert_eq!(
            refusal(users.login(&email, &format!("!{password}")).await),
            Reason::InvalidCredentials
        );
        users.login(&email, password).await.unwrap();
    }
    assert!(
        users
            .records()
            .await
            .iter()
            .all(|record| record.password_hash.starts_with("$argon2id$"))
    );
    for (number, password) in passwords.iter().enumerate() {
        users
            .login(&format!("2y-{number}@example.com"), password)
            .await
            .unwrap();
    }
    assert_eq!(
        refusal(users.login("2b-1@example.com", &passwords[1][..72]).await),
        Reason::InvalidCredentials
    );
}

#[tokio::test]
async fn bad_rows_are_named_the_rest_are_imported_and_a_second_run_changes_nothing() {
    let (authority, users) = start("").await;
    let rows = [
        "ID;E-Mail;Password Hash;Plan".into(),
        format!("1;{ANN};{HASH};pro"),
        String::new(),
        format!("2;{HASH};bob@example.com;"),
        format!("3;ANN@example.com;{HASH};"),
        format!("4;eve@example.com;{};", &HASH[..50]),
        "1;joe@example.com;;".into(),
        "5;kim@example.com;NULL;".into(),
    ];
    let line = import(&authority, rows.join("\r\n"));
    let dry = script(&authority, 1, &format!("{line} --dry-run")).await;
    assert_eq!(
        (
            counts(&dry),
            &dry["without_password"],
            &dry["unused_columns"]
        ),
        ([2, 0, 4], &json!(1), &json!(["Plan"]))
    );
    assert_eq!(users.records().await, []);

    let output = command_line(&authority, &line).await;
    assert!(!format!("{output:?}").contains(&HASH[7..20]), "{output:?}");
    let errors = output.failure();
    assert_eq!(
        Vec::from_iter(errors.lines().map(|line| &line[..7])),
        ["line 4:", "line 5:", "line 6:", "line 7:"]
    );
    assert!(
        errors.contains("line 5: email is the same as on line 2"),
        "{errors}"
    );

    let imported = users.records().await;
    let again = script(&authority, 1, &line).await;
    assert_eq!(
        (counts(&again), &again["problems"]),
        ([0, 2, 4], &dry["problems"])
    );
    assert_eq!(users.records().await, imported);
    let taken = script(
        &authority,
        1,
        &import(&authority, "id,email\n1,joe@example.com"),
    )
    .await;
    assert_eq!(
        taken["problems"],
        json!([{"line": 2, "problem": "id belongs to another account"}])
    );
}

#[tokio::test]
async fn an_export_is_private_and_imports_to_the_same_accounts() {
    let (source, users) = start("").await;
    users.register(ANN).await;
    let awkward = json!([
        {"id": "007", "email": "+1@example.com", "name": "=cmd|' /C calc'!A0", "disabled": true, "hash": HASH},
        {"id": 12345678901234567890_u64, "email": "zoë@example.com", "name": "NULL", "email_verified": true},
        {"id": " x ", "email": "t@example.com", "name": "'t \"Hooft\",\r\nG.", "image": "https://x.test/a,b"},
    ]);
    script(&source, 0, &import(&source, awkward.to_string())).await;
    for name in ["all.csv", "all.jsonl"] {
        let (file, (target, copies)) = (source.dir().join(name), start("").await);
        let export = format!("user export {}", file.display());
        assert_eq!(script(&source, 0, &export).await["exported"], 4);
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert!(
            command_line(&source, &export)
                .await
                .failure()
                .contains("exists")
        );
        script(&target, 0, &format!("user import {}", file.display())).await;
        assert_eq!(copies.records().await, users.records().await);
        copies.login(ANN, PASSWORD).await.unwrap();
    }
    let csv = command_line(&source, "user export -").await.success();
    assert!(
        csv.contains(r#""'007","'+1@example.com","'=cmd"#) && csv.contains("'12345678901234567890"),
        "{csv}"
    );
}

#[tokio::test]
async fn a_file_of_many_requests_is_imported_with_progress_and_exported_whole() {
    let (authority, _) = start("").await;
    let row = |n| {
        format!(
            "user-{n}@example.com,https://x.test/{}\n",
            "a".repeat(if n < 200 { 2000 } else { 1 })
        )
    };
    let output = command_line(
        &authority,
        &import(
            &authority,
            format!("email,image\n{}", String::from_iter((0..1100).map(row))),
        ),
    )
    .await;
    assert!(output.stderr.ends_with(" rows of 1100\n"), "{output:?}");
    output.success();
    assert_eq!(
        command_line(&authority, "user export - --format jsonl")
            .await
            .success()
            .lines()
            .count(),
        1100
    );
}

#[tokio::test]
async fn on_a_terminal_import_and_export_show_a_bar_with_the_total() {
    let (authority, _) = start("").await;
    let rows = String::from_iter((0..300).map(|n| format!("user-{n}@example.com\n")));
    let export = format!("user export {}", authority.dir().join("all.csv").display());
    for line in [import(&authority, format!("email\n{rows}")), export] {
        let Some(mut python) = tools::python() else {
            return;
        };
        python
            .args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"])
            .arg(authority_command().get_program());
        python
            .args(line.split(' '))
            .args(["--authority", &authority.url(), "--api-key-file"])
            .arg(authority.admin_key_file());
        let screen = run(python.env("TERM", "xterm")).await.success();
        assert!(
            screen.contains('█') && screen.contains("300/300 rows"),
            "{screen}"
        );
    }
    let exported = authority.admin().events_of("users_exported").await;
    assert_eq!((exported.len(), &*exported[0].caller), (1, "admin"));
    assert_says(&exported[0].detail, "300 accounts");
    script(&authority, 0, "user list").await;
    assert_eq!(authority.admin().events_of("users_exported").await.len(), 1);
}

/// Runs on each kind of store.
pub(super) async fn a_thousand_are_imported_once_by_two_callers(users: &Users) {
    let record = |n| {
        let user = pb::User {
            email: format!("user-{n}@example.com"),
            ..Default::default()
        };
        pb::UserRecord {
            user: Some(user),
            ..Default::default()
        }
    };
    let send = async |count| {
        call!(
            users.directory(),
            import_users,
            ImportUsersRequest {
                records: Vec::from_iter((0..count).map(record))
            }
        )
    };
    assert_eq!(refusal(send(1001).await), Reason::InvalidArgument);
    let results = join_all([send(1000), send(20)])
        .await
        .into_iter()
        .flat_map(|reply| reply.unwrap().results);
    assert_eq!(
        results
            .filter(|result| matches!(result.outcome, Some(Outcome::Created(_))))
            .count(),
        1000
    );
}
