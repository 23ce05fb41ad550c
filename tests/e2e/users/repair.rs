//! `user import --update`.

use super::{import::import, *};

const THEIRS: &str = "plum-orbit-ladder-93";
const OF_THEIRS: &str = "$2b$04$rZaU0bOhW5NfYYmkWQgLV.wq2pQmXTmTDHJLTU6AKEsSjgdhTuypO";

#[tokio::test]
async fn an_update_repairs_an_import_and_leaves_passwords_that_were_used_or_changed() {
    let (authority, users) = start("").await;
    let sidecar = Sidecar::start(&authority).await;
    users.register("stranger@example.com").await;
    let ours = users.records().await.remove(0).password_hash;
    let row = |name: &str, hash: &str, more| {
        jwt::patched(
            json!({"id": name, "email": format!("{name}@example.com"), "hash": hash}),
            more,
        )
    };
    let earlier = [
        ("empty", ""),
        ("unused", &ours),
        ("used", &ours),
        ("changed", ""),
        ("banned", OF_THEIRS),
    ];
    let earlier =
        Value::from_iter(earlier.map(|(name, hash)| row(name, hash, json!({"name": "Ð?"}))));
    script(&authority, 0, &import(&authority, earlier.to_string())).await;
    users.login("used@example.com", PASSWORD).await.unwrap();
    call!(
        users.directory(),
        update_user,
        UpdateUserRequest {
            user: "changed",
            password: Some(PASSWORD.to_owned())
        }
    )
    .unwrap();
    let session = users.login("banned@example.com", THEIRS).await.unwrap();
    script(&authority, 0, "user disable empty").await;

    let repaired = |name| {
        row(
            name,
            OF_THEIRS,
            json!({"name": "Right", "verified": true, "banned": name == "banned"}),
        )
    };
    let file = Value::from_iter(
        ["empty", "unused", "used", "changed", "banned", "stranger"].map(repaired),
    );
    let (line, before) = (import(&authority, file.to_string()), users.records().await);
    assert_says(
        &command_line(&authority, &line).await.stderr,
        "it is barred in the file and not here",
    );
    assert_eq!(
        script(&authority, 0, &format!("{line} --update --dry-run")).await["updated"],
        5
    );
    assert_eq!(users.records().await, before);
    assert_eq!(
        script(&authority, 0, &format!("{line} --update")).await["updated"],
        5
    );
    assert_eq!(
        script(&authority, 0, &format!("{line} --update")).await["updated"],
        0
    );

    sidecar
        .comes_to(Err(Reason::TokenRevoked), &session.access_token)
        .await;
    for name in ["banned", "empty"] {
        assert_eq!(
            refusal(users.login(&format!("{name}@example.com"), THEIRS).await),
            Reason::SubjectDisabled
        );
    }
    for (name, password) in [
        ("unused", THEIRS),
        ("used", PASSWORD),
        ("changed", PASSWORD),
        ("stranger", PASSWORD),
    ] {
        let pair = users
            .login(&format!("{name}@example.com"), password)
            .await
            .expect(name);
        let user = users.me(&pair.access_token).await.unwrap();
        // The file does not vouch for whoever registered one of its addresses.
        assert_eq!(
            (user.email_verified, user.name == "Right"),
            (name != "stranger", name != "stranger"),
            "{name}"
        );
    }
}

#[tokio::test]
async fn an_update_gives_no_password_to_another_address_and_removes_one_that_must_be_reset() {
    let (authority, users) = start("").await;
    let earlier = json!([{"id": 1, "email": "ann@example.com"}, {"id": 2, "email": "bo@example.com", "hash": OF_THEIRS}]);
    script(&authority, 0, &import(&authority, earlier.to_string())).await;
    let file = json!([
        {"id": 1, "email": "cy@example.com", "hash": OF_THEIRS},
        {"id": 2, "email": "bo@example.com", "hash": OF_THEIRS, "must_change_password": true},
    ]);
    assert_eq!(
        script(
            &authority,
            0,
            &format!("{} --update", import(&authority, file.to_string()))
        )
        .await["updated"],
        1
    );
    for email in ["ann@example.com", "bo@example.com"] {
        assert_eq!(
            refusal(users.login(email, THEIRS).await),
            Reason::InvalidCredentials,
            "{email}"
        );
    }
}
