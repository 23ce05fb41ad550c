use super::kid;
use crate::formats::PROFILES;
use crate::prelude::*;
use own_key::{P256, thumbprint};

async fn script(authority: &Authority, args: &[&str]) -> Value {
    serde_json::from_str(&authority.cli(&[args, &["--json"]].concat()).await.success()).unwrap()
}

#[tokio::test]
async fn an_operator_can_list_rotate_and_revoke_keys() {
    let authority = Authority::start().await;
    let (api, sidecar) = (authority.admin(), Sidecar::start(&authority).await);
    let token = api.sign_in("ann").await.access_token;

    let keys = &script(&authority, &["key", "list"]).await["keys"];
    assert_eq!(
        [&keys[0]["kid"], &keys[0]["state"], &keys[1]["state"]],
        [&kid(&token), "active", "next"]
    );
    let jwks = run(authority_command().args(["key", "jwks", "--authority", &authority.url()]))
        .await
        .success();
    assert_eq!(
        serde_json::from_str::<Value>(&jwks).unwrap(),
        api.jwks().await
    );

    let table = authority.cli(&["key", "rotate"]).await.success();
    assert!(
        table
            .lines()
            .any(|row| row.contains("pending") && row.contains("cached JWKS")),
        "{table}"
    );
    let made = script(
        &authority,
        &[
            "key",
            "rotate",
            "--algorithm",
            "HS256",
            "--audience",
            "billing",
        ],
    )
    .await;
    assert_eq!(
        [&made["keys"][0]["audience"], &made["keys"][0]["state"]],
        ["billing", "active"]
    );

    let revoked = script(
        &authority,
        &[
            "key",
            "revoke",
            &kid(&token),
            "--wait",
            "30s",
            "--reason",
            "a leak",
        ],
    )
    .await;
    assert_eq!(revoked["confirmed"], true);
    assert_eq!(sidecar.auth(&token).await.status, 401);
    // One thumbprint in 64 starts with a hyphen.
    for unknown in [
        "-hJtXIZ2uSN5kbQfbtTNWbpdmhkV8FJG",
        "--JtXIZ2uSN5kbQfbtTNWbpdmhkV8FJG",
    ] {
        assert!(
            authority
                .cli(&["key", "revoke", unknown])
                .await
                .failure()
                .contains("no such key")
        );
    }
    assert_eq!(
        script(&authority, &["key", "rotate-refresh"]).await["key_id"],
        2
    );
}

#[tokio::test]
async fn a_key_file_imports_however_it_was_saved() {
    let authority = Authority::builder().config(PROFILES).start().await;
    let savers: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| {
            format!("\u{feff}{}", text.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (n, save) in savers.into_iter().enumerate() {
        let (pem, jwk, secret) = (P256::generate(), P256::generate(), n.to_string().repeat(32));
        let secret_kid = thumbprint(&json!({"kty": "oct", "k": jwt::encode(&secret)}));
        for (text, flags, expected) in [
            (pem.sec1(), &[][..], pem.kid()),
            (format!("{:#}\n", jwk.jwk()), &[], jwk.kid()),
            (
                secret + "\n",
                &["--algorithm", "HS256", "--audience", AUDIENCE],
                secret_kid,
            ),
        ] {
            let file = authority.write("own.key", save(&text));
            let imported = script(
                &authority,
                &[&["key", "import", file.to_str().unwrap()], flags].concat(),
            )
            .await;
            assert_eq!(imported["kid"], expected, "saver {n}: {text}");
        }
    }

    let key = P256::generate();
    let input = std::fs::File::open(authority.write("own.key", key.pkcs8())).unwrap();
    let mut command = authority_command();
    command.args([
        "key",
        "import",
        "-",
        "--authority",
        &authority.url(),
        "--api-key-file",
    ]);
    let printed = Process::spawn_with_input(command.arg(authority.admin_key_file()), input)
        .finish()
        .await
        .success();
    assert!(printed.contains(&key.kid()), "{printed}");
}
