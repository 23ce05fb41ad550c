//! What a service does on a user's behalf.

use super::*;
use countersign_shared::seal::SecretKey;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

const NEW_PASSWORD: &str = "seven herons wade upstream";

#[tokio::test]
async fn a_user_edits_the_profile_and_lists_and_ends_only_their_own_sessions() {
    let (authority, users) = start("").await;
    let sidecar = Sidecar::start(&authority).await;
    let ((_, first), (_, bobs)) = (
        users.register(ANN).await,
        users.register("bob@example.com").await,
    );
    let token = &first.access_token;
    let again = call!(
        users.own(),
        register,
        RegisterRequest {
            email: "ANN@example.com",
            password: PASSWORD
        }
    );
    assert_eq!(refusal(again), Reason::UserExists);

    let edit = |name: &str| Some(name.to_owned());
    call!(
        users.own(),
        update_profile,
        UpdateProfileRequest {
            access_token: token,
            name: edit("Ann")
        }
    )
    .unwrap();
    call!(
        users.own(),
        update_profile,
        UpdateProfileRequest {
            access_token: token,
            image: edit("https://x.test/a")
        }
    )
    .unwrap();
    let me = users.me(token).await.unwrap();
    assert_eq!((&*me.name, &*me.image), ("Ann", "https://x.test/a"));

    let origin = pb::Origin {
        device_id: "phone".into(),
        ..Default::default()
    };
    let phone = call!(
        users.own(),
        login,
        LoginRequest {
            email: ANN,
            password: PASSWORD,
            origin: origin
        }
    )
    .unwrap()
    .tokens
    .unwrap();
    let list = call!(
        users.own(),
        list_my_sessions,
        ListMySessionsRequest {
            access_token: token
        }
    )
    .unwrap();
    assert_eq!(
        Vec::from_iter(list.sessions.iter().map(|session| &session.device_id)),
        ["", "phone"]
    );
    assert_eq!(list.current_session_id, first.session_id);
    let end = async |id: &str| {
        call!(
            users.own(),
            end_my_session,
            EndMySessionRequest {
                access_token: token,
                session_id: id
            }
        )
    };
    assert_eq!(refusal(end(&bobs.session_id).await), Reason::NotFound);
    end(&phone.session_id).await.unwrap();
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &phone.access_token)
        .await;

    let change = async |current: &str| {
        call!(
            users.own(),
            change_password,
            ChangePasswordRequest {
                access_token: token,
                current_password: current,
                new_password: NEW_PASSWORD
            }
        )
    };
    assert_eq!(
        refusal(change("a wrong guess").await),
        Reason::InvalidCredentials
    );
    let changed = change(PASSWORD).await.unwrap().tokens.unwrap();
    assert_eq!(refusal(users.me(token).await), Reason::TokenRevoked);

    let [second, third] = [
        users.login(ANN, NEW_PASSWORD).await.unwrap(),
        users.login(ANN, NEW_PASSWORD).await.unwrap(),
    ];
    call!(
        users.own(),
        logout,
        LogoutRequest {
            token: &changed.refresh_token
        }
    )
    .unwrap();
    assert_eq!(
        refusal(users.me(&changed.access_token).await),
        Reason::TokenRevoked
    );
    call!(
        users.own(),
        logout,
        LogoutRequest {
            token: &second.access_token,
            all: true
        }
    )
    .unwrap();
    sidecar
        .comes_to(Err(Reason::TokenRevoked), &third.access_token)
        .await;
    assert_eq!(sidecar.verdict(&bobs.access_token).await, Ok(()));
}

#[tokio::test]
async fn sealed_values_are_their_owners_alone_and_go_with_the_account() {
    let (authority, users) = start("").await;
    let ((ann, pair), (_, bobs)) = (
        users.register(ANN).await,
        users.register("bob@example.com").await,
    );
    let (key, token, mut seals) = (
        SecretKey::generate(),
        &pair.access_token,
        authority.admin().seals(),
    );
    let public_key = key.public_key().as_bytes().to_vec();
    call!(
        users.own(),
        set_my_public_key,
        SetMyPublicKeyRequest {
            access_token: token,
            public_key: public_key.clone()
        }
    )
    .unwrap();
    let value = pb::put_sealed_value_request::Value::Plaintext(b"hello".into());
    call!(
        seals,
        put_sealed_value,
        PutSealedValueRequest {
            subject: &ann.id,
            name: "note",
            value: value
        }
    )
    .unwrap();

    let list = call!(
        users.own(),
        list_my_sealed_values,
        ListMySealedValuesRequest {
            access_token: token
        }
    )
    .unwrap();
    assert_eq!((list.values.len(), list.public_key), (1, public_key));
    let get = async |token: &str| {
        call!(
            users.own(),
            get_my_sealed_value,
            GetMySealedValueRequest {
                access_token: token,
                name: "note"
            }
        )
    };
    assert_eq!(
        *key.open(&get(token).await.unwrap().payload).unwrap(),
        b"hello"
    );
    assert_eq!(refusal(get(&bobs.access_token).await), Reason::NotFound);

    call!(
        users.directory(),
        delete_user,
        DeleteUserRequest { user: ANN }
    )
    .unwrap();
    let gone = call!(
        seals,
        get_sealed_value,
        GetSealedValueRequest {
            subject: &ann.id,
            name: "note"
        }
    );
    assert_eq!(refusal(gone), Reason::NotFound);
}

/// Takes one mail over SMTP, and returns the token of its link.
async fn mailed_token(server: &TcpListener) -> String {
    let (reader, mut writer) = in_time("a mail", server.accept())
        .await
        .unwrap()
        .0
        .into_split();
    let (mut lines, mut body, mut in_body) = (BufReader::new(reader).lines(), String::new(), false);
    writer.write_all(b"220 ready\r\n").await.unwrap();
    while let Some(line) = in_time("the mail's next line", lines.next_line())
        .await
        .unwrap()
    {
        if in_body && line != "." {
            // Quoted-printable breaks a long line with `=`.
            body += &line
                .strip_suffix('=')
                .map_or(format!("{line} "), String::from);
            continue;
        }
        in_body = line == "DATA";
        writer
            .write_all(if in_body {
                b"354 go\r\n"
            } else {
                b"250 ok\r\n"
            })
            .await
            .unwrap();
        if line == "." {
            break;
        }
    }
    body.split_once("https://app.test/")
        .unwrap()
        .1
        .split(' ')
        .next()
        .unwrap()
        .into()
}

#[tokio::test]
async fn mailed_links_verify_the_address_and_reset_the_password() {
    let server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, link) = (server.local_addr().unwrap(), "'https://app.test/{token}'");
    let mail = format!(
        "[accounts.mail]\nsmtp_url = 'smtp://{address}'\nfrom = 'a@app.test'\nreset_url = {link}\nverify_url = {link}"
    );
    let (_authority, users) = start(&mail).await;
    call!(
        users.directory(),
        create_user,
        CreateUserRequest { email: ANN }
    )
    .unwrap();
    assert_eq!(
        refusal(users.login(ANN, "").await),
        Reason::InvalidCredentials
    );

    call!(
        users.own(),
        request_email_verification,
        RequestEmailVerificationRequest { email: ANN }
    )
    .unwrap();
    call!(
        users.own(),
        verify_email,
        VerifyEmailRequest {
            token: mailed_token(&server).await
        }
    )
    .unwrap();
    assert!(
        users.records().await[0]
            .user
            .as_ref()
            .unwrap()
            .email_verified
    );

    call!(
        users.own(),
        request_password_reset,
        RequestPasswordResetRequest { email: ANN }
    )
    .unwrap();
    let token = mailed_token(&server).await;
    let reset = async || {
        call!(
            users.own(),
            reset_password,
            ResetPasswordRequest {
                token: &token,
                new_password: PASSWORD
            }
        )
    };
    reset().await.unwrap();
    assert_eq!(refusal(reset().await), Reason::InvalidToken);
    users.login(ANN, PASSWORD).await.unwrap();
}
