//! Other implementations of the format.

use super::*;
use std::io::{ErrorKind, Write};

const VECTORS: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../shared/vectors/ecies.json"
);
const MANUAL: &str = include_str!("../../../docs/sealing.md");

/// Follows the manual's example. It prints a new public key, and then opens each line of its input.
const USE_THE_EXAMPLE: &str = "
globalThis.crypto ??= (await import('node:crypto')).webcrypto;
const lines = (await import('node:readline')).createInterface({ input: process.stdin })[Symbol.asyncIterator]();
const hex = (bytes) => Buffer.from(bytes).toString('hex');
const { privateKey, publicKey } = await generateKey();
console.log(hex(publicKey));
for await (const line of lines) {
  console.log(await unseal(privateKey, Uint8Array.from(Buffer.from(line, 'hex'))).then(hex, () => 'refused'));
}
";

#[test]
fn payloads_that_a_go_implementation_sealed_are_opened() {
    let text = match std::fs::read_to_string(VECTORS) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            // `eprintln!` is captured, and so hidden, when a test passes.
            let line = b"SKIPPED the sealing vectors: ../shared/vectors/ecies.json is absent\n";
            return std::io::stderr().write_all(line).unwrap();
        }
        read => read.unwrap(),
    };
    let vectors: Vec<Value> = serde_json::from_str(&text).unwrap();
    assert!(!vectors.is_empty());
    for vector in vectors {
        let field = |name: &str| hex::decode(vector[name].as_str().unwrap()).unwrap();
        let key = SecretKey::from_bytes(&field("private_key")).unwrap();
        assert_eq!(key.public_key().as_bytes()[..], field("public_key"));
        assert_eq!(*key.open(&field("payload")).unwrap(), field("plaintext"));
    }
}

#[tokio::test]
async fn the_manuals_webcrypto_example_opens_what_the_authority_seals() {
    let Some(mut node) = tools::find("node") else {
        return;
    };
    let authority = Authority::start().await;
    let (example, _) = MANUAL
        .split_once("```js\n")
        .unwrap()
        .1
        .split_once("```")
        .unwrap();
    node.arg(authority.write("example.mjs", [example, USE_THE_EXAMPLE].concat()));
    let (reader, mut input) = std::io::pipe().unwrap();
    let mut script = Process::spawn_with_input(&mut node, reader);
    let first_line = async || {
        script
            .stdout()
            .split_once('\n')
            .map(|(line, _)| line.to_owned())
    };
    let public_key = until("the example's public key", first_line).await;

    let ann = Vault::of(&authority.admin(), "ann");
    ann.set_key(&hex::decode(&public_key).unwrap())
        .await
        .unwrap();
    let mut expected = vec![public_key];
    for plaintext in [vec![], "Grüße 🔐".into(), vec![0xa5; 1000]] {
        let mut payload = ann.seal(&plaintext).await.unwrap();
        writeln!(input, "{}", hex::encode(&payload)).unwrap();
        *payload.last_mut().unwrap() ^= 1;
        writeln!(
            input,
            "{}\n{}",
            hex::encode(&payload),
            hex::encode(&payload[..OVERHEAD - 1])
        )
        .unwrap();
        expected.extend([hex::encode(plaintext), "refused".into(), "refused".into()]);
    }
    drop(input);
    assert_eq!(
        script.finish().await.success().lines().collect::<Vec<_>>(),
        expected
    );
}
