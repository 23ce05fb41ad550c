//! Other systems' exports, and their hashes.

use super::{import::import, *};

const THEIRS: &str = "plum-orbit-ladder-93";

/// Imports a file of `tests/inputs`, whose name begins `line`, and describes each account in order
/// of address.
async fn outcome(line: &str) -> String {
    let (authority, users) = start("").await;
    script(&authority, 0, &format!("user import {}", input(line))).await;
    let mut described = Vec::new();
    for pb::UserRecord {
        user,
        password_hash,
        ..
    } in users.records().await
    {
        let user = user.unwrap();
        let login = match users.login(&user.email, THEIRS).await {
            Ok(_) => "in",
            Err(status) if status.message().starts_with("SUBJECT_DISABLED") => "disabled",
            Err(_) if !password_hash.is_empty() => "wrong",
            Err(_) => {
                match script(&authority, 0, &format!("user get {}", user.email)).await["disabled"]
                    == true
                {
                    true => "disabled",
                    false => "passwordless",
                }
            }
        };
        let verified = if user.email_verified { "+" } else { "" };
        described.push(format!(
            "{}{verified} {login}",
            user.email.split('@').next().unwrap()
        ));
    }
    described.sort();
    described.join(", ")
}

/// The first account of a file.
async fn first(line: &str) -> Value {
    let (authority, _) = start("").await;
    script(&authority, 0, &format!("user import {}", input(line))).await;
    script(&authority, 0, "user list --limit 1").await["users"][0].take()
}

#[tokio::test]
async fn each_export_keeps_who_is_verified_who_is_barred_and_their_passwords() {
    let firebase = |name: &str, config| format!("{name} --firebase-hash-config {}", input(config));
    for (line, expected) in [
        ("django.csv", "ann in, bo in, cy passwordless"),
        ("keycloak.json", "ann+ in, bo+ in"),
        (
            &firebase("firebase.json", "firebase-hash-config.json"),
            "ann+ in, bo+ passwordless",
        ),
        ("supabase.csv", "ann+ in, banned+ disabled, served+ in"),
        ("blocked-and-banned.csv", "ann disabled"),
        (
            "exports/aspnet-AspNetUsers.csv --ignore TwoFactorEnabled",
            "ann+ in, bo+ disabled, cy+ in",
        ),
        (
            "exports/auth0-export.csv",
            "ann+ passwordless, bo+ disabled",
        ),
        (
            "exports/auth0-export.ndjson --ignore multifactor",
            "ann+ passwordless, bo+ disabled, cy+ passwordless",
        ),
        (
            "exports/auth0-import.json --map mfa_factors=disabled_if_set",
            "ann+ in, bo+ disabled, cy+ disabled",
        ),
        (
            "exports/auth0-password-hashes.ndjson",
            "ann+ in, bo+ in, cy+ in",
        ),
        (
            "exports/better-auth-joined.csv --ignore twoFactorEnabled",
            "ann+ in, bo+ disabled, cy+ in",
        ),
        (
            "exports/clerk.csv --ignore totp_secret",
            "ann+ in, bo in, cy+ in",
        ),
        (
            "exports/cognito-list-users.json",
            "ann+ passwordless, bo+ disabled, cy passwordless",
        ),
        ("exports/devise.csv", "ann+ in, bo+ disabled, cy in"),
        (
            "exports/django-dumpdata.json",
            "ann in, bo disabled, cy passwordless",
        ),
        (
            &firebase("exports/firebase.csv", "exports/firebase-hash_config.txt"),
            "ann+ in, bo+ disabled, cy+ in",
        ),
        (
            &firebase(
                "exports/firebase.json --ignore mfaInfo",
                "exports/firebase-hash_config.txt",
            ),
            "ann+ in, bo+ disabled, cy+ in",
        ),
        (
            "exports/keycloak-realm.json --ignore totp,credentials.otp",
            "ann+ in, bo+ disabled",
        ),
        (
            "exports/laravel.csv --ignore two_factor_secret,two_factor_recovery_codes,two_factor_confirmed_at",
            "ann+ in, bo+ disabled, cy+ in",
        ),
        (
            "exports/okta-users.json",
            "ann passwordless, bo disabled, cy disabled",
        ),
        ("exports/supabase.csv", "ann+ in, bo+ disabled, cy+ in"),
        (
            "exports/wordpress-wp_users.csv",
            "ann in, bo disabled, cy in",
        ),
    ] {
        assert_eq!(outcome(line).await, expected, "{line}");
    }
}

#[tokio::test]
async fn ids_names_and_times_come_through() {
    let firebase = format!(
        "firebase.json --firebase-hash-config {}",
        input("firebase-hash-config.json")
    );
    for (line, field, expected) in [
        (
            "keycloak.json",
            "id",
            "aaaaaaaa-bbbb-4ccc-8ddd-000000000001",
        ),
        (&firebase, "id", "Ab1Cd2Ef3Gh4Ij5Kl6Mn7Op8Qr91"),
        (
            "exports/auth0-export.csv",
            "id",
            "auth0|65e1a0188f3b2c001d4e5f01",
        ),
        (
            "exports/cognito-list-users.json",
            "id",
            "5b1f0c1e-7a42-4c6d-9e10-000000000001",
        ),
        ("exports/django-dumpdata.json", "id", "1"),
        ("exports/okta-users.json", "name", "Ann Archer"),
        ("exports/supabase.csv", "name", "Ann Archer"),
        (
            "compact-timestamp.csv",
            "created_at",
            "2024-03-04T09:30:00Z",
        ),
        ("excel-date.csv", "created_at", "2024-03-25T09:00:00Z"),
        (
            "cp1251-users.csv --encoding windows-1251",
            "name",
            "Рета Сибеди",
        ),
    ] {
        assert_eq!(first(line).await[field], expected, "{line}");
    }
}

#[tokio::test]
async fn a_doubt_gets_one_message_and_stores_nothing() {
    let (authority, users) = start("").await;
    let rows = String::from_iter(
        (0..600).map(|n| format!("{}\n", json!({"email": format!("{n}@example.com")}))),
    );
    let late = import(
        &authority,
        rows + &json!({"email": ANN, "is_frozen": true}).to_string(),
    );
    let named = |name| format!("user import {}", input(name));
    for (line, words) in [
        (named("firebase.json"), "--firebase-hash-config"),
        (named("cp1251-users.csv"), "--encoding windows-1251"),
        (
            named("exports/laravel.csv"),
            "`two_factor_secret` looks as if it holds a second factor",
        ),
        (late, "`is_frozen` looks as if it bars a user (line 601)"),
    ] {
        let error = command_line(&authority, &line).await.failure();
        assert!(
            error.contains(words) && error.lines().count() == 1,
            "{line}: {error}"
        );
    }
    assert_eq!(users.records().await, []);
}

/// Each account signs in with its password alone, and then has a hash of ours.
async fn assert_hashes_work(file: String, password_of: impl Fn(&str) -> String) {
    let (authority, users) = start("").await;
    let created = script(&authority, 0, &import(&authority, &file)).await["created"].take();
    assert_eq!(created, file.lines().count());
    for record in users.records().await {
        let email = record.user.unwrap().email;
        let password = password_of(&email);
        assert_eq!(
            refusal(users.login(&email, &format!("x{password}")).await),
            Reason::InvalidCredentials,
            "{email}"
        );
        users
            .login(&email, &password)
            .await
            .expect(&record.password_hash);
    }
    assert!(
        users
            .records()
            .await
            .iter()
            .all(|record| record.password_hash.starts_with("$argon2id$v=19$m=19456,"))
    );
}

#[tokio::test]
async fn hashes_that_django_werkzeug_and_passlib_make_sign_in_and_are_replaced() {
    let Some(mut python) = tools::python() else {
        return;
    };
    let password = "plüm orbit 93";
    let file = run(python
        .args(["tests/python/framework_users.py", password])
        .env("PYTHONUTF8", "1"))
    .await
    .success();
    assert_hashes_work(file, |_| password.into()).await;
}

#[tokio::test]
async fn hashes_of_other_frameworks_sign_in_and_are_replaced() {
    let lines = include_str!("../../inputs/hashes.tsv").lines();
    let table: Vec<Vec<_>> = lines.map(|line| line.split('\t').collect()).collect();
    let row = |(at, cells): (usize, &Vec<&str>)| {
        format!(
            "{}\n",
            json!({"email": format!("{at}@example.com"), "hash": cells[2]})
        )
    };
    let password_of = |email: &str| {
        table[email.split('@').next().unwrap().parse::<usize>().unwrap()][1].to_owned()
    };
    assert_hashes_work(table.iter().enumerate().map(row).collect(), password_of).await;
}
