//! TOTP secrets from other systems' exports, and in our own.

use super::*;

const SECRET: &str = "JBSWY3DPEHPK3PXP";

async fn import(authority: &Authority, name: &str, contents: &str, flags: &str) -> Value {
    let file = authority.write(name, contents);
    cli(
        authority,
        &format!("user import {} {flags}", file.display()),
    )
    .await
}

async fn set_password(authority: &Authority) {
    let file = authority.write("password", PASSWORD);
    cli(
        authority,
        &format!("user update {ANN} --password-file {}", file.display()),
    )
    .await;
}

#[tokio::test]
async fn each_exports_secret_gives_the_codes_that_oathtool_makes_and_survives_our_own_export() {
    let keycloak = |about: Value, value: &str| {
        let otp = json!({"type": "otp", "secretData": json!({"value": value}).to_string(), "credentialData": about.to_string()});
        json!({"users": [{"username": "ann", "email": ANN, "enabled": true, "totp": true, "credentials": [otp]}]})
    };
    let stronger = json!({"subType": "totp", "digits": 8, "period": 60, "algorithm": "HmacSHA256"});
    let usual = format!("--totp -b {SECRET}");
    let factors = json!([{"totp": {"secret": SECRET}}, {"phone": {"value": "+15550100"}}]);
    let cases = [
        (
            format!("primary_email_address,totp_secret\r\n{ANN},jbsw y3dp ehpk 3pxp\r\n"),
            usual.clone(),
        ),
        (
            json!([{"email": ANN, "mfa_factors": factors}]).to_string(),
            usual.clone(),
        ),
        (
            keycloak(json!({"secretEncoding": "BASE32"}), SECRET).to_string(),
            usual,
        ),
        (
            keycloak(stronger, "kZ3rQ8mWb1TnV6yH0cXe").to_string(),
            format!(
                "--totp=sha256 -d 8 -s 60 {}",
                hex::encode("kZ3rQ8mWb1TnV6yH0cXe")
            ),
        ),
    ];
    let (authority, web, clock) = start("").await;
    for (at, (contents, flags)) in cases.iter().enumerate() {
        import(&authority, "theirs", contents, "").await;
        set_password(&authority).await;
        let ours = authority.dir().join(format!("ours-{at}.csv"));
        cli(&authority, &format!("user export {}", ours.display())).await;
        cli(&authority, &format!("user delete {ANN}")).await;
        cli(&authority, &format!("user import {}", ours.display())).await;

        let Some(mut oathtool) = tools::find("oathtool") else {
            return;
        };
        oathtool
            .args(flags.split(' '))
            .arg(format!("--now=@{}", clock.now().seconds()));
        ok(finish(
            &web,
            &ticket(&web, ANN).await,
            &run(&mut oathtool).await.success(),
        )
        .await);
        cli(&authority, &format!("user delete {ANN}")).await;
    }
}

#[tokio::test]
async fn an_update_adds_a_missing_secret_and_brings_back_none_that_was_reset() {
    let (authority, web, clock) = start("").await;
    let file = format!("email,totp_secret\n{ANN},{SECRET}\n");
    import(&authority, "users.csv", &file, "--ignore totp_secret").await;
    set_password(&authority).await;
    let never_on = format!("email,totp_secret,totp_enabled\n{ANN},{SECRET},f\n");
    import(&authority, "users.csv", &never_on, "--update").await;
    let early = web.holding(&ok(web.login(ANN, PASSWORD).await));
    let begun = ok(early.post("/mfa/totp", json!({"password": PASSWORD})).await);
    import(&authority, "users.csv", &file, "--update").await;
    let code = json!({"code": code_at(text(&begun, "secret"), clock.now())});
    refused(
        early.post("/mfa/totp/confirm", code).await,
        409,
        "FAILED_PRECONDITION",
    );
    ticket(&web, ANN).await;
    cli(&authority, &format!("user reset-factors {ANN}")).await;
    import(&authority, "users.csv", &file, "--update").await;
    ok(web.login(ANN, PASSWORD).await);
}

#[tokio::test]
async fn a_row_whose_secret_cannot_be_read_makes_no_account_and_is_not_quoted() {
    let (authority, ..) = start("").await;
    for secret in [
        "eyJpdiI6IjEyMzQ1Njc4OTAifQ==",
        "otpauth://hotp/a?secret=JBSWY3DPEHPK3PXP",
        "MFXG4",
    ] {
        let file = authority.write("users.csv", format!("email,totp_secret\n{ANN},{secret}\n"));
        let output = authority
            .cli(&["user", "import", file.to_str().unwrap()])
            .await;
        let said = output.stdout + &output.stderr;
        assert!(
            !output.status.success() && said.contains("totp_secret must") && !said.contains(secret),
            "{said}"
        );
    }
    assert_eq!(cli(&authority, "user list").await["users"], json!([]));
}
