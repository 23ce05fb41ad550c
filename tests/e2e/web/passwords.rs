use super::*;
use std::cell::Cell;

#[tokio::test]
async fn every_byte_of_a_long_password_counts() {
    let (_authority, web) = start("").await;
    let first_72 = &PASSWORD.repeat(4)[..72];
    ok(web.register(ANN, &format!("{first_72}a")).await);
    for wrong in [
        first_72.to_owned(),
        format!("{first_72}b"),
        format!("{first_72}a\0"),
        format!("{first_72}a "),
    ] {
        refused(web.login(ANN, &wrong).await, 401, "INVALID_CREDENTIALS");
    }
    ok(web.login(ANN, &format!("{first_72}a")).await);
}

#[tokio::test]
async fn a_password_is_the_same_however_a_keyboard_composes_it() {
    let (_authority, web) = start("").await;
    ok(web.register(ANN, "cafe\u{301}-密码-ｌａｄｄｅｒ").await);
    ok(web.login(ANN, "caf\u{e9}-密码-ladder").await);
    refused(
        web.login(ANN, "cafe-密码-ladder").await,
        401,
        "INVALID_CREDENTIALS",
    );
}

#[tokio::test]
async fn short_common_and_listed_passwords_are_refused() {
    let dir = tempfile::tempdir().unwrap();
    let list = dir.path().join("denied.txt");
    std::fs::write(
        &list,
        "\u{feff}Acme-Rocket-2031\r\n\r\nzu\u{308}rich-office-wifi\r\n",
    )
    .unwrap();
    let (_authority, web) =
        start(&format!("[accounts.passwords]\ndeny_list_file = {list:?}")).await;
    let common = [
        "password",
        "Password1",
        "12345678",
        "qwertyuiop",
        "aaaaaaaa",
        "iloveyou",
        "ｐａｓｓｗｏｒｄ",
    ];
    for password in common
        .into_iter()
        .chain(["acme-rocket-2031", "Zürich-office-wifi"])
    {
        assert!(
            refused(web.register(ANN, password).await, 400, "WEAK_PASSWORD").contains("common"),
            "{password}"
        );
    }
    for (password, why) in [
        ("", "8"),
        ("k9#vQ2x", "8"),
        ("密码很长的七字", "8"),
        ("Ann@example.com", "address"),
    ] {
        assert!(
            refused(web.register(ANN, password).await, 400, "WEAK_PASSWORD").contains(why),
            "{password}"
        );
    }
    ok(web.register(ANN, "kqvzjxwm").await);
}

#[tokio::test]
async fn each_optional_rule_names_what_is_missing() {
    let rules = ["upper", "lower", "digit", "symbol"]
        .map(|kind| format!("require_{kind} = true\n"))
        .concat();
    let (_authority, web) = start(&format!("[accounts.passwords]\nmin_length = 10\n{rules}")).await;
    let cases = [
        ("Kq-vzj7wm", "10"),
        ("kq-vzj7wmx", "upper"),
        ("KQ-VZJ7WMX", "lower"),
        ("Kq-vzjywmx", "digit"),
        ("Kqpvzj7wmx", "symbol"),
    ];
    for (password, why) in cases {
        assert!(
            refused(web.register(ANN, password).await, 400, "WEAK_PASSWORD").contains(why),
            "{password}"
        );
    }
    ok(web.register(ANN, "Жq-vzj7wmx").await);
}

#[tokio::test]
async fn an_unknown_address_and_a_wrong_password_get_one_reply_and_neither_before_the_delay() {
    let config = "[accounts]\nenabled = true\nfailure_delay = '1s'";
    let (_authority, web) = launch(Authority::builder().config(config)).await;
    ok(web.register(ANN, PASSWORD).await);
    let replies = join_all([ANN, "nobody@example.com"].map(async |email| {
        let started = Instant::now();
        let reply = web.login(email, NEW_PASSWORD).await;
        assert!(started.elapsed() >= SECOND);
        refused(reply, 401, "INVALID_CREDENTIALS")
    }))
    .await;
    assert_eq!(replies[0], replies[1]);
}

/// Signs Ann in with her old password over and over while `change` runs, and checks that none of it
/// outlasts that.
pub async fn race<T>(web: &Visitor, change: impl Future<Output = T>) -> T {
    let is_done = Cell::new(false);
    let logins = join_all([(); 3].map(async |()| {
        let mut grants = Vec::new();
        while !is_done.get() {
            let reply = web.login(ANN, PASSWORD).await;
            if reply.status == 401 {
                break;
            }
            grants.push(ok(reply));
        }
        grants
    }));
    let (grants, outcome) = tokio::join!(logins, async {
        let outcome = change.await;
        is_done.set(true);
        outcome
    });
    for grant in grants.concat() {
        web.finds_ended(&grant).await;
    }
    refused(web.login(ANN, PASSWORD).await, 401, "INVALID_CREDENTIALS");
    ok(web.refresh(&ok(web.login(ANN, NEW_PASSWORD).await)).await);
    outcome
}

#[tokio::test]
async fn a_change_of_password_ends_every_earlier_session_and_those_that_race_with_it() {
    let (authority, web) = start("").await;
    let sidecar = Sidecar::start(&authority).await;
    let first = ok(web.register(ANN, PASSWORD).await);
    let ann = web.holding(&first);
    let change = |old, new| {
        ann.post(
            "/change-password",
            json!({"currentPassword": old, "newPassword": new}),
        )
    };
    refused(
        change(NEW_PASSWORD, NEW_PASSWORD).await,
        401,
        "INVALID_CREDENTIALS",
    );
    refused(change(PASSWORD, "password").await, 400, "WEAK_PASSWORD");

    let next = ok(race(&web, change(PASSWORD, NEW_PASSWORD)).await);
    web.finds_ended(&first).await;
    sidecar
        .comes_to(Err(Reason::TokenRevoked), access(&first))
        .await;
    assert_eq!(sidecar.verdict(access(&next)).await, Ok(()));
    ok(web.refresh(&next).await);
}

#[tokio::test]
async fn a_deny_list_that_was_saved_as_a_table_denies_its_passwords() {
    let (_authority, web) = start(&format!(
        "passwords.deny_list_file = {:?}",
        input("deny-list-as-csv.txt")
    ))
    .await;
    for password in [
        "acme-winter-parrot",
        "zebra-lantern-quartz",
        "last-line-kumquat",
    ] {
        refused(web.register(ANN, password).await, 400, "WEAK_PASSWORD");
    }
    ok(web.register(ANN, PASSWORD).await);
}
