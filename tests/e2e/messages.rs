//! A mistake in setting up gets a message that names its cause.

use crate::prelude::*;

async fn check(file: impl AsRef<std::ffi::OsStr>) -> Output {
    run(authority_command().args(["check", "--config"]).arg(file)).await
}

async fn check_text(text: impl AsRef<[u8]>) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    check(file.path()).await
}

#[tokio::test]
async fn check_and_the_start_name_what_is_wrong_with_a_file() {
    for (name, words) in [
        (
            "typo-issuer.toml",
            "unknown key `isuer`; did you mean `issuer`?",
        ),
        ("nbsp-after-key-authority.toml", "line 2 is not valid TOML"),
        ("nbsp-after-key-authority.toml", "a no-break space"),
    ] {
        assert_says(&check(input(name)).await.failure(), words);
        assert_says(
            &run(authority_command().args(["serve", "--config", &input(name)]))
                .await
                .failure(),
            words,
        );
    }
    for file in [
        &input("cp1252-authority.toml"),
        "deploy/authority.toml",
        "examples/browser/authority.toml",
    ] {
        let output = check(file).await;
        assert_eq!(output.stderr, "");
        assert_says(&output.success(), "is valid");
    }
    assert_says(
        &check_text(b"# \xe9\nredis_prefix = '\xe9'").await.failure(),
        "is not UTF-8",
    );
}

#[tokio::test]
async fn a_url_or_a_list_that_would_protect_nothing_is_refused() {
    let empty = tempfile::NamedTempFile::new().unwrap();
    let mail = |url: &str| {
        let links = "reset_url = 'https://a.test/{token}'\nverify_url = 'https://a.test/{token}'";
        format!(
            "[accounts.mail]\nsmtp_url = '{url}'\nfrom = 'a@a.test'\nusername = 'a'\npassword_file = 'rustfmt.toml'\n{links}"
        )
    };
    let database = |query: &str| format!("database_url = 'postgres://db.test/db?{query}'");
    for (text, words) in [
        (
            mail("smtp://mail.test:587?starttls=required"),
            "write ?tls=required",
        ),
        (mail("smtp://mail.test/tls=required"), "in the clear"),
        (mail("smtp://mail.test?tls=opportunistic"), "in the clear"),
        (mail("smtp://mail.test#?tls=required"), "not a URL"),
        (database("sslmode=verify-ca"), "needs sslrootcert"),
        (
            database("sslmode=require&sslrootcert=system"),
            "needs sslmode=verify-full",
        ),
        (
            database("sslmode=require&sslrootcert=missing.pem"),
            "cannot read missing.pem",
        ),
        (database("sslrootcert=ca.pem"), "would not be checked"),
        (
            "redis_url = 'redis://cache.test?ssl=true'".into(),
            "rediss://",
        ),
        (
            format!("accounts.passwords.deny_list_file = {:?}", empty.path()),
            "would deny nothing",
        ),
    ] {
        assert_says(&check_text(&text).await.failure(), words);
    }
}

#[tokio::test]
async fn accounts_that_are_filled_in_but_off_are_pointed_out() {
    let config = "[accounts]\naudience = ['api']";
    assert_says(
        &check_text(config).await.stderr,
        "warning: [accounts] is filled in but not enabled",
    );
    let authority = Authority::builder().config(config).start().await;
    authority.logs("filled in but not enabled").await;
    let reply = authority.get("/api/auth/me").await;
    assert!(
        reply.status == 404
            && reply.body.contains("accounts are off")
            && !reply.body.contains("gRPC"),
        "{reply:?}"
    );
}

#[tokio::test]
async fn the_wrong_port_or_scheme_is_named_by_the_command_line_and_the_sidecar() {
    let Some(secured) = crate::tls::Secured::start().await else {
        return;
    };
    let authority = Authority::start().await;
    let beside = Sidecar::start(&authority).await;
    for (url, words) in [
        (
            format!("http://{}", authority.http()),
            "speaks HTTP/1.1 and not gRPC",
        ),
        (
            format!("http://{}", secured.place.grpc()),
            "speaks TLS; write https://",
        ),
        (format!("https://{}", authority.grpc()), "not speak TLS"),
        (
            format!("https://{}", secured.place.grpc()),
            "name the right CA file",
        ),
        (
            format!("https://{}", secured.place.http()),
            "name the gRPC port",
        ),
        (beside.url(), "the right program?"),
    ] {
        let mut command = authority_command();
        command
            .args(["client", "list", "--authority", &url, "--api-key-file"])
            .arg(authority.admin_key_file());
        assert_says(&run(&mut command).await.failure(), words);
        Sidecar::builder(&authority)
            .via([url])
            .spawn()
            .await
            .logs(words)
            .await;
    }
}

#[tokio::test]
async fn a_certificate_that_is_marked_as_a_ca_is_explained_at_both_ends() {
    let Some(files) = Certificates::make().await else {
        return;
    };
    let server = Authority::builder()
        .flag("--tls-cert-file", files.path("ca.pem"))
        .flag("--tls-key-file", files.path("ca.key"));
    let mut authority = server.build();
    authority.respawn().await;
    authority.logs("CA:FALSE").await;
    authority.logs("listening").await;
    let mut command = authority_command();
    command
        .args([
            "key",
            "jwks",
            "--authority",
            &format!("https://{}", authority.grpc()),
            "--ca-file",
        ])
        .arg(files.path("ca.pem"));
    assert_says(
        &run(&mut command).await.failure(),
        "basicConstraints=critical,CA:FALSE",
    );
}

#[tokio::test]
async fn audiences_are_split_at_commas_and_a_sidecar_warns_of_a_key_that_can_mint() {
    let authority = Authority::start().await;
    let made = authority
        .cli(&[
            "client",
            "create",
            "both",
            "--role",
            "verifier",
            "--audience",
            "api,billing",
            "--json",
        ])
        .await;
    let made: Value = serde_json::from_str(&made.success()).unwrap();
    let modest = Sidecar::builder(&authority)
        .key(made["api_key"].as_str().unwrap())
        .audience("api,billing")
        .start()
        .await;
    assert!(!modest.log().contains("can mint"));
    assert_says(&Sidecar::start(&authority).await.log(), "can mint tokens");
}
