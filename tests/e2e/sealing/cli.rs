use super::*;
use base64::{Engine, engine::general_purpose::STANDARD};
use std::os::unix::fs::PermissionsExt;

/// A user's folder, with `secret.key` and `public.key` in it.
struct Folder(tempfile::TempDir);

impl Folder {
    async fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write(
            "public.key",
            folder.seal("keygen --out secret.key").await.success(),
        );
        folder
    }

    /// Runs `countersign seal` there, with words that hold no spaces.
    async fn seal(&self, line: &str) -> Output {
        run(&mut self.command(line)).await
    }

    async fn remote(&self, authority: &Authority, line: &str) -> Output {
        let mut command = self.command(line);
        run(command
            .args(["--authority", &authority.url(), "--api-key-file"])
            .arg(authority.admin_key_file()))
        .await
    }

    async fn decrypt(&self, payload: impl AsRef<[u8]>) -> Output {
        self.write("input", payload);
        let input = std::fs::File::open(self.0.path().join("input")).unwrap();
        Process::spawn_with_input(&mut self.command("decrypt --key-file secret.key"), input)
            .finish()
            .await
    }

    fn command(&self, line: &str) -> std::process::Command {
        let mut command = authority_command();
        command
            .current_dir(&self.0)
            .arg("seal")
            .args(line.split(' '));
        command
    }

    fn key(&self) -> SecretKey {
        SecretKey::from_bytes(&hex::decode(self.read("secret.key").trim_ascii()).unwrap()).unwrap()
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn mode(&self, name: &str) -> u32 {
        std::fs::metadata(self.0.path().join(name))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    }
}

#[tokio::test]
async fn keygen_writes_a_private_file_prints_only_the_public_key_and_overwrites_nothing() {
    let folder = Folder::new().await;
    let (secret, public) = (
        folder.read("secret.key"),
        hex::encode(folder.key().public_key().as_bytes()),
    );
    assert_eq!(folder.mode("secret.key"), 0o600);
    assert_eq!(
        folder.read("public.key"),
        format!("public_key  {public}\n").as_bytes()
    );
    assert!(
        folder
            .seal("keygen --out secret.key")
            .await
            .failure()
            .contains("exists")
    );
    assert_eq!(folder.read("secret.key"), secret);
}

#[tokio::test]
async fn any_bytes_make_the_round_trip_in_every_encoding() {
    let folder = Folder::new().await;
    let public = *folder.key().public_key().as_bytes();
    let plaintext: Vec<u8> = b"\xef\xbb\xbf\r\n".iter().copied().chain(0..=255).collect();
    folder.write("plain", &plaintext);
    for (key, encoding) in [
        ("public.key".into(), "hex"),
        (hex::encode(public), "base64"),
        (jwt::encode(public), "raw"),
    ] {
        folder
            .seal(&format!(
                "encrypt --public-key {key} --in plain --out sealed --encoding {encoding}"
            ))
            .await
            .success();
        folder
            .seal("decrypt --key-file secret.key --in sealed --out opened")
            .await
            .success();
        assert_eq!(
            (folder.read("opened"), folder.mode("opened")),
            (plaintext.clone(), 0o600)
        );
    }
    assert_eq!(
        *folder.key().open(&folder.read("sealed")).unwrap(),
        plaintext
    );
    let empty = folder
        .seal("encrypt --public-key public.key")
        .await
        .success();
    assert_eq!(folder.decrypt(empty).await.success(), "");
}

#[tokio::test]
async fn keys_and_payloads_are_read_as_editors_and_other_tools_save_them() {
    let folder = Folder::new().await;
    let key = folder.key();
    let payload = key.public_key().seal(b"hello").unwrap();
    let utf16 = |text: String| {
        format!("\u{feff}{text}\r\n")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect()
    };
    let base64 = STANDARD.encode(&payload);
    let saved: [(Vec<u8>, Vec<u8>); 3] = [
        (utf16(hex::encode(key.as_bytes())), utf16(base64.clone())),
        (
            STANDARD.encode(key.as_bytes()).into(),
            format!("{}\r\n{}\r\n", &base64[..76], &base64[76..]).into(),
        ),
        (
            format!("\u{feff} {} \n\n", hex::encode_upper(key.as_bytes())).into(),
            jwt::encode(&payload).into(),
        ),
    ];
    for (key, payload) in saved {
        folder.write("secret.key", key);
        assert_eq!(folder.decrypt(payload).await.success(), "hello");
    }
}

#[tokio::test]
async fn decrypt_refuses_short_or_altered_payloads_and_prints_nothing() {
    let folder = Folder::new().await;
    let payload = folder.key().public_key().seal(b"hello").unwrap();
    let flipped = |at: usize| [&payload[..at], &[payload[at] ^ 0x80], &payload[at + 1..]].concat();
    let mut cases = vec![
        (vec![], "shorter"),
        (payload[..OVERHEAD - 1].into(), "shorter"),
        (payload[..OVERHEAD].into(), "altered"),
        ([&payload[..], &[0]].concat(), "altered"),
        (
            SecretKey::generate().public_key().seal(b"hello").unwrap(),
            "another key",
        ),
        ([&low_order_keys()[6], &payload[32..]].concat(), "low order"),
    ];
    // X25519 ignores the top bit of byte 31, but the salt does not.
    cases.extend([0, 31, 32, 48, OVERHEAD].map(|at| (flipped(at), "altered")));
    for (payload, why) in cases {
        let output = folder.decrypt(payload).await;
        assert_eq!(output.stdout, "");
        assert!(output.failure().contains(why), "{why}");
    }
}

#[tokio::test]
async fn encrypt_refuses_a_key_that_is_short_of_low_order_or_missing() {
    let folder = Folder::new().await;
    for (key, why) in [
        ("00".repeat(32), "low order"),
        ("09".repeat(31), "32 bytes"),
        ("no.key".into(), "nor a file"),
    ] {
        assert!(
            folder
                .seal(&format!("encrypt --public-key {key}"))
                .await
                .failure()
                .contains(why),
            "{why}"
        );
    }
}

#[tokio::test]
async fn a_secret_key_is_not_taken_for_a_public_one() {
    let (authority, folder) = (Authority::start().await, Folder::new().await);
    assert!(
        folder
            .seal("encrypt --public-key secret.key")
            .await
            .failure()
            .contains("secret key")
    );
    let refused = folder
        .remote(&authority, "set-key --subject ann --public-key secret.key")
        .await;
    assert!(refused.failure().contains("secret key"));
}

#[tokio::test]
async fn text_that_is_no_payload_is_not_stored_as_one() {
    let (authority, folder) = (Authority::start().await, Folder::new().await);
    let (ann, _) = Vault::keyed(&authority.admin(), "ann").await;
    let text = "Dear diary, today I forgot to encrypt this file before I stored it. Hélas!";
    folder.write("plain", text);
    let refused = folder
        .remote(&authority, "put diary --subject ann --sealed --in plain")
        .await;
    assert!(refused.failure().contains("not base64 or hex"));
    assert_eq!(ann.names().await, [""; 0]);
    assert!(
        folder
            .decrypt(text)
            .await
            .failure()
            .contains("not base64 or hex")
    );
}

#[tokio::test]
async fn the_remote_commands_store_list_fetch_and_delete() {
    let (authority, folder) = (Authority::start().await, Folder::new().await);
    let remote = async |line: &str| {
        folder
            .remote(&authority, &format!("{line} --subject ann --realm staff"))
            .await
    };
    folder.write("plain", "hello");
    assert!(
        remote("put a --in plain")
            .await
            .failure()
            .contains("FAILED_PRECONDITION")
    );
    remote("set-key --public-key public.key").await.success();
    remote("put a --in plain").await.success();
    folder
        .seal("encrypt --public-key public.key --in plain --out sealed")
        .await
        .success();
    remote("put b --sealed --in sealed").await.success();

    let listed: Value = serde_json::from_str(&remote("list --json").await.success()).unwrap();
    assert_eq!(
        listed["public_key"],
        hex::encode(folder.key().public_key().as_bytes())
    );
    for (at, name) in ["a", "b"].into_iter().enumerate() {
        assert_eq!(
            (&listed["values"][at]["name"], &listed["values"][at]["size"]),
            (&json!(name), &json!(5))
        );
        assert_eq!(
            folder
                .decrypt(remote(&format!("get {name}")).await.success())
                .await
                .success(),
            "hello"
        );
        remote(&format!("delete {name}")).await.success();
    }
    assert_eq!(remote("list").await.success(), "no values\n");
    assert!(remote("get a").await.failure().contains("NOT_FOUND"));
    folder.write("plain", vec![0; KIB_64 + 1]);
    assert!(
        remote("put a --in plain")
            .await
            .failure()
            .contains("64 KiB")
    );
}
