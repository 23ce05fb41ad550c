//! `countersign user` and `countersign organization`.

use super::*;

#[tokio::test]
async fn user_commands_take_an_account_from_creation_to_deletion() {
    let (authority, users) = start("").await;
    let sidecar = Sidecar::start(&authority).await;
    let file = authority.write("password", format!("\u{feff}{PASSWORD} \r\n"));
    let ann = script(
        &authority,
        0,
        &format!(
            "user create Ann@Example.com --name Ann --password-file {}",
            file.display()
        ),
    )
    .await;
    let pair = users.login(ANN, &format!("{PASSWORD} ")).await.unwrap();
    assert_eq!(ann["id"], jwt::payload(&pair.access_token)["sub"]);
    assert!(
        command_line(&authority, "user create ann@example.com")
            .await
            .failure()
            .contains("USER_EXISTS")
    );

    let mut update = authority_command();
    update.args([
        "user",
        "update",
        ANN,
        "--password-file",
        "-",
        "--email-verified",
        "true",
    ]);
    update
        .args(["--authority", &authority.url(), "--api-key-file"])
        .arg(authority.admin_key_file());
    let input = std::fs::File::open(authority.write("input", PASSWORD)).unwrap();
    Process::spawn_with_input(&mut update, input)
        .finish()
        .await
        .success();
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &pair.access_token)
        .await;
    assert_eq!(
        command_line(&authority, "user update ann@example.com")
            .await
            .status
            .code(),
        Some(2)
    );
    let mistaken = command_line(
        &authority,
        "user update ann@example.com --password-file hunter2",
    )
    .await
    .failure();
    assert!(!mistaken.contains("hunter2"), "{mistaken}");

    assert_eq!(
        script(&authority, 0, "user disable ann@example.com --wait 30s").await["confirmed"],
        true
    );
    let shown = script(&authority, 0, "user get ann@example.com").await;
    assert_eq!(
        shown,
        jwt::patched(
            ann,
            json!({"email_verified": true, "disabled": true, "factors": [], "providers": []})
        )
    );
    assert_eq!(
        script(&authority, 0, "user list").await,
        json!({"users": [shown]})
    );
    let table = command_line(&authority, "user list").await.success();
    assert!(
        table.starts_with("ID") && table.contains(ANN) && !table.contains("argon2"),
        "{table}"
    );

    script(&authority, 0, "user enable ann@example.com").await;
    users.login(ANN, PASSWORD).await.unwrap();
    script(&authority, 0, "user delete ann@example.com --wait 30s").await;
    assert!(
        command_line(&authority, "user get ann@example.com")
            .await
            .failure()
            .contains("NOT_FOUND")
    );
}

#[tokio::test]
async fn organization_commands_manage_members_and_report_an_unconfirmed_removal() {
    let (authority, _) = start("").await;
    let mut sidecar = Sidecar::start(&authority).await;
    script(&authority, 0, "user create ann@example.com").await;
    let acme = script(&authority, 0, "organization create acme --name Acme").await;
    assert_eq!(
        script(&authority, 0, "organization list").await,
        json!({"organizations": [acme]})
    );
    script(
        &authority,
        0,
        "organization set-member acme ann@example.com --role owner --wait 30s",
    )
    .await;
    assert_eq!(
        script(&authority, 0, "organization members acme").await["members"][0]["role"],
        "owner"
    );
    assert_eq!(
        script(&authority, 0, "user get ann@example.com").await["roles"],
        json!({"acme": "owner"})
    );

    sidecar.freeze();
    let removal = "organization remove-member acme ann@example.com --wait";
    assert_eq!(
        script(&authority, 1, &format!("{removal} 50ms")).await["confirmed"],
        false
    );
    sidecar.thaw();
    script(&authority, 0, &format!("{removal} 30s")).await;
    assert_eq!(
        command_line(&authority, "organization members acme")
            .await
            .success(),
        "no members\n"
    );
    script(&authority, 0, "organization delete acme").await;
    assert_eq!(
        command_line(&authority, "organization list")
            .await
            .success(),
        "no organizations\n"
    );
}
