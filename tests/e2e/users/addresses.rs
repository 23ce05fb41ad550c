//! Finding an account by its address, however that is spelt.

use super::{import::import, *};

const IN_UNICODE: &str = "ann@grün.example";
const IN_PUNYCODE: &str = "ann@xn--grn-ioa.example";

#[tokio::test]
async fn an_address_and_its_punycode_are_one_account() {
    for (registered, other) in [(IN_UNICODE, IN_PUNYCODE), (IN_PUNYCODE, IN_UNICODE)] {
        let (authority, users) = start("").await;
        let (user, _) = users.register(registered).await;
        assert_eq!(
            users
                .me(&users.login(other, PASSWORD).await.unwrap().access_token)
                .await
                .unwrap(),
            user
        );
        let again = call!(
            users.own(),
            register,
            RegisterRequest {
                email: other,
                password: PASSWORD
            }
        );
        assert_eq!(refusal(again), Reason::UserExists);
        assert_eq!(
            script(
                &authority,
                0,
                &import(&authority, format!("email\n{other}"))
            )
            .await["existing"],
            1
        );
    }
}

#[tokio::test]
async fn accounts_that_the_release_kept_under_each_spelling_both_work() {
    let Some(release) = tools::release() else {
        return;
    };
    let mut authority = Authority::builder()
        .config(CONFIG)
        .released(&release)
        .start()
        .await;
    let mut ids = Vec::new();
    for email in [IN_UNICODE, IN_PUNYCODE, "bo@xn--grn-ioa.example"] {
        ids.push(Users::of(&authority).register(email).await.0.id);
    }
    authority.stop().await;
    authority.upgrade();
    authority.restart().await;
    let users = Users::of(&authority);
    for (email, id) in [IN_UNICODE, IN_PUNYCODE, "bo@grün.example"]
        .into_iter()
        .zip(ids)
    {
        assert_eq!(
            jwt::payload(&users.login(email, PASSWORD).await.unwrap().access_token)["sub"],
            id
        );
    }
    let again = call!(
        users.own(),
        register,
        RegisterRequest {
            email: "bo@grün.example",
            password: PASSWORD
        }
    );
    assert_eq!(refusal(again), Reason::UserExists);
    script(&authority, 0, &format!("user delete {IN_PUNYCODE}")).await;
    users.login(IN_UNICODE, PASSWORD).await.unwrap();
}

#[tokio::test]
async fn the_command_line_takes_an_address_for_its_account_and_says_when_nobody_was_signed_in() {
    let (authority, users) = start("realm = 'people'").await;
    let sidecar = Sidecar::builder(&authority)
        .flag("--realm", "people,default")
        .start()
        .await;
    let (user, pair) = users.register(ANN).await;
    let issued = authority.admin().sign_in(ANN).await;
    assert_eq!(
        script(&authority, 0, &format!("session list --subject {ANN}")).await["sessions"]
            .as_array()
            .unwrap()
            .len(),
        2
    );

    let revoke = format!("token revoke --subject {ANN} --wait 30s");
    let shown = script(&authority, 0, &revoke).await;
    assert_eq!(
        [
            &shown["account"],
            &shown["confirmed"],
            &shown["had_live_session"]
        ],
        [&json!(user.id), &json!(true), &json!(true)]
    );
    for token in [pair.access_token, issued.access_token] {
        assert_eq!(sidecar.verdict(&token).await, Err(Reason::TokenRevoked));
    }
    for line in [&revoke, "token revoke --subject typo"] {
        assert_says(
            &command_line(&authority, line).await.stderr,
            "had no live session",
        );
    }
    script(&authority, 0, &format!("subject disable {ANN}")).await;
    assert_eq!(
        refusal(users.login(ANN, PASSWORD).await),
        Reason::SubjectDisabled
    );
    script(&authority, 0, &format!("subject enable {ANN}")).await;
    users.login(ANN, PASSWORD).await.unwrap();
}

#[tokio::test]
async fn the_list_can_be_searched_and_cut_short() {
    let (authority, _) = start("").await;
    let rows = String::from_iter((0..1200).map(|n| {
        format!(
            "u{n:04},{n}@example.com,{}\n",
            if n % 500 == 7 { "Zoë" } else { "" }
        )
    }));
    script(
        &authority,
        0,
        &import(
            &authority,
            format!("id,email,name\n{rows}v,{IN_UNICODE},\n"),
        ),
    )
    .await;
    for (flags, expected) in [
        ("--limit 2", "u0000 u0001"),
        ("--search ZOË", "u0007 u0507 u1007"),
        ("--search zoë --limit 2", "u0007 u0507"),
        ("--search 1199@", "u1199"),
        ("--search xn--grn", "v"),
        ("--search nobody", ""),
    ] {
        let listed = script(&authority, 0, &format!("user list {flags}")).await;
        let ids = listed["users"]
            .as_array()
            .unwrap()
            .iter()
            .map(|user| user["id"].as_str().unwrap());
        assert_eq!(Vec::from_iter(ids).join(" "), expected, "{flags}");
    }
}
