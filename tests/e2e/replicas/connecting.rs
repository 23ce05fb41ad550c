//! TLS and passwords, and that no password is ever printed.

use super::*;
use std::fs;

const PASSWORD: &str = "right/hunter2@%";
const WRONG: &str = "wrong-hunter2";

#[track_caller]
fn discreet(output: String) -> String {
    assert!(
        !output.contains("hunter2"),
        "a password was printed:\n{output}"
    );
    output
}

/// An authority that prints all that it can, with `password` in the file that `flag` names.
fn with_password(flag: &str, password: &str, flags: &[&str]) -> Authority {
    let mut authority = Authority::builder().build();
    let file = text(authority.write("password", format!("{password}\n")));
    authority.set_flags(&[flags, &[flag, &file, "--log-level=debug"]].concat());
    authority
}

/// Logs in, and then loses the store, so that the log has failures in it too.
async fn works_discreetly(mut authority: Authority, lose_the_store: impl FnOnce()) {
    authority.restart().await;
    let api = authority.admin();
    api.refresh(&api.sign_in("ann").await.refresh_token)
        .await
        .unwrap();
    lose_the_store();
    discreet(format!("{:?}", api.issue(login("ann")).await.unwrap_err()));
    eventually("/readyz to fail", async || {
        authority.get("/readyz").await.status == 503
    })
    .await;
    discreet(authority.get("/readyz").await.body + &authority.log());
}

#[tokio::test]
async fn postgres_is_reached_over_verified_tls_with_a_password_from_a_file() {
    let (Some(mut postgres), Some(certificates)) =
        tokio::join!(Postgres::start(), Certificates::make())
    else {
        return;
    };
    let setup = [
        format!("ALTER ROLE countersign PASSWORD '{PASSWORD}'"),
        "ALTER SYSTEM SET ssl = on".into(),
        "ALTER SYSTEM SET ssl_cert_file = 'server.pem'".into(),
    ];
    for name in ["server.pem", "server.key"] {
        fs::copy(certificates.path(name), postgres.data_dir().join(name)).unwrap();
        postgres.give(&postgres.data_dir().join(name));
    }
    let mut sql = Sql::open(&postgres).await;
    for statement in setup {
        sql.run(&statement).await;
    }
    postgres.crash();
    fs::write(
        postgres.data_dir().join("pg_hba.conf"),
        "hostssl all all 127.0.0.1/32 scram-sha-256\n",
    )
    .unwrap();
    postgres.restart().await;

    let url = |ca: &str| {
        format!(
            "{}?sslmode=verify-full&sslrootcert={}",
            postgres.url(),
            text(certificates.path(ca))
        )
    };
    let authority = |url: &str, password| {
        with_password(
            "--database-password-file",
            password,
            &["--database-url", url],
        )
    };
    for (url, password, words) in [
        (url("other-ca.pem"), PASSWORD, "certificate"),
        (
            url("other-ca.pem").replace("verify-full", "require"),
            PASSWORD,
            "certificate",
        ),
        (
            url("ca.pem").replace("127.0.0.1", "localhost"),
            PASSWORD,
            "certificate",
        ),
        (
            format!("{}?sslmode=disable", postgres.url()),
            PASSWORD,
            "no encryption",
        ),
        (
            url("ca.pem").replace('@', &format!(":{WRONG}@")),
            WRONG,
            "password authentication failed",
        ),
    ] {
        assert_says(
            &discreet(authority(&url, password).refusal_to_start().await),
            words,
        );
    }
    // The system's roots count unless a file is named, and then they do not.
    let system = text(certificates.path("ca.pem"));
    for (url, works) in [
        (format!("{}?sslmode=verify-full", postgres.url()), true),
        (format!("{}?sslrootcert=system", postgres.url()), true),
        (
            url("ca.pem")
                .replace("verify-full", "require")
                .replace("127.0.0.1", "localhost"),
            true,
        ),
        (url("other-ca.pem"), false),
    ] {
        let authority = authority(&format!("{url}&dbname=missing"), PASSWORD);
        let error = run(authority.command().env("SSL_CERT_FILE", &system))
            .await
            .failure();
        assert_says(
            &error,
            if works {
                "does not exist"
            } else {
                "certificate"
            },
        );
    }
    works_discreetly(authority(&url("ca.pem"), PASSWORD), || postgres.crash()).await;
}

#[tokio::test]
async fn redis_is_reached_over_verified_tls_with_a_password_from_a_file() {
    let Some(certificates) = Certificates::make().await else {
        return;
    };
    let file = |name: &str| text(certificates.path(name));
    let config = format!(
        "port 0\ntls-port {{port}}\ntls-auth-clients no\ntls-cert-file {}\ntls-key-file {}\nrequirepass {PASSWORD}",
        file("server.pem"),
        file("server.key")
    );
    let Some(mut redis) = Redis::with(&config).await else {
        return;
    };
    let url = format!("rediss://{}/3", redis.address());
    let authority = |ca: &str, password| {
        with_password(
            "--redis-password-file",
            password,
            &["--redis-url", &url, "--redis-ca-file", &file(ca)],
        )
    };

    assert_says(
        &discreet(authority("other-ca.pem", PASSWORD).refusal_to_start().await),
        "certificate",
    );
    let explanation = discreet(authority("ca.pem", WRONG).refusal_to_start().await);
    assert_eq!(explanation.matches("WRONGPASS").count(), 1, "{explanation}");
    works_discreetly(authority("ca.pem", PASSWORD), || redis.kill()).await;
}

#[tokio::test]
async fn the_acl_of_the_manual_is_all_that_redis_must_allow() {
    let acl = include_str!("../../../docs/replicas.md")
        .lines()
        .find(|line| line.starts_with("user countersign "))
        .unwrap();
    let Some(redis) = Redis::with(&format!("requirepass root\n{}", acl)).await else {
        return;
    };
    let url = format!("redis://countersign:PASSWORD@{}/1", redis.address());
    let config =
        "profiles.default.max_sessions = 2\naccounts = {enabled = true, failure_delay = '0s'}";
    let authority = Authority::builder()
        .flag("--redis-url", url)
        .config(config)
        .start()
        .await;
    let api = authority.admin();
    for _ in 0..3 {
        let pair = api
            .refresh(&api.sign_in("ann").await.refresh_token)
            .await
            .unwrap();
        api.set_claims(&pair.session_id, json!({"a": 1}))
            .await
            .unwrap();
    }
    let sessions = api.sessions_of("ann").await.unwrap();
    api.revoke_others(&sessions[0].session_id).await.unwrap();
    let mut web =
        http::Connection::open(&countersign_shared::listen::Address::Tcp(authority.http())).await;
    for route in ["/api/auth/register", "/api/auth/login"] {
        let body =
            json!({"email": "ann@example.com", "password": "plum-orbit-ladder-93"}).to_string();
        assert_eq!(web.send("POST", route, &[], &body).await.status, 200);
    }
    let denied: Vec<::redis::Value> =
        ask_redis(&format!("redis://:root@{}", redis.address()), "ACL LOG")
            .await
            .unwrap();
    assert_eq!(denied, []);
}

#[tokio::test]
async fn a_password_in_a_url_is_not_printed_whatever_is_wrong_with_the_url() {
    let closed = Port::claim();
    let host = closed.address();
    for (flag, url, words) in [
        (
            "--database-url",
            format!("postgres://me:{WRONG}@{host}/db"),
            "PostgreSQL",
        ),
        (
            "--database-url",
            format!("postgres://me@{host}/db?password={WRONG}"),
            "PostgreSQL",
        ),
        (
            "--database-url",
            format!("postgres://me@{host}/db?sslpassword={WRONG}"),
            "--database-url",
        ),
        (
            "--database-url",
            format!("postgres://me:{WRONG}@{host}x/db"),
            "--database-url",
        ),
        (
            "--database-url",
            format!("postgres://me:{WRONG}@{host}/db?ssl_mode=verify-full"),
            "sslmode",
        ),
        (
            "--database-url",
            format!("mysql://me:{WRONG}@{host}/db"),
            "--database-url",
        ),
        ("--redis-url", format!("redis://:{WRONG}@{host}"), "Redis"),
        (
            "--redis-url",
            format!("redis://:{WRONG}@{host}/x"),
            "--redis-url",
        ),
        (
            "--redis-url",
            format!("redis+sentinel://:{WRONG}@{host}/main"),
            "Sentinel",
        ),
    ] {
        let authority = Authority::builder()
            .flag(flag, url)
            .flag("--log-level", "debug")
            .build();
        assert_says(&discreet(authority.refusal_to_start().await), words);
    }
}

#[tokio::test]
async fn a_password_in_a_url_is_not_printed_by_help_or_by_an_error_in_the_file() {
    let closed = Port::claim();
    let url = format!("postgres://me:{WRONG}@{}/db", closed.address());
    for command in ["serve", "migrate"] {
        let output = run(authority_command()
            .args([command, "--help"])
            .env("COUNTERSIGN_DATABASE_URL", &url))
        .await;
        discreet(output.success());
    }
    for line in [
        format!("database_url = '{url}"),
        format!("database_uri = '{url}'"),
        format!("redis_url = ['{url}', 1]"),
    ] {
        discreet(
            Authority::builder()
                .config(line)
                .build()
                .refusal_to_start()
                .await,
        );
    }
}
