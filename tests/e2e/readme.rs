//! The commands of README.md and of the examples, read from those files and run as a newcomer would run them.

mod examples;
mod terminal;

use crate::prelude::*;
use countersign_shared::listen::Address;
use terminal::{Terminal, blocks, commands, read};

#[tokio::test]
async fn the_readmes_commands_lead_to_a_sidecar_that_accepts_a_token() {
    let (readme, mut terminal) = (read("README.md"), Terminal::open());
    let mut tried_dev = false;
    for line in blocks(&readme, "sh").iter().flat_map(|block| commands(block)) {
        if let Some(args) = line.strip_prefix("cargo run --release -- ") {
            try_dev(&format!("countersign {args}")).await;
            tried_dev = true;
        } else if line == "tests/run" {
            // It is what runs this test.
            assert!(read(&line).starts_with("#!"));
        } else if line.starts_with("cargo install ") {
            // Too slow for here. tests/packages runs each line that starts this way.
            assert!(readme.lines().any(|whole| whole == line), "tests/packages would not find `{line}`");
        } else {
            terminal.enter(&line).await;
        }
    }
    assert!(tried_dev, "the README no longer starts `dev`");

    let issued = terminal.run(".", "countersign token issue --subject ann --api-key-file login.key --json").await;
    let issued: Value = serde_json::from_str(&issued).unwrap();
    assert!(readme.contains("`http://127.0.0.1:7411/auth`"));
    assert_eq!(subject(&terminal, issued["access_token"].as_str().unwrap()).await, "ann");
}

/// On ports of its own, since the reader stops it before going on.
async fn try_dev(line: &str) {
    let mut terminal = Terminal::open();
    terminal.enter(line).await;
    let token = until("a token", async || {
        let guide = terminal.latest().stdout();
        Some(guide.split_once("TOKEN=")?.1.split_once('\n')?.0.to_owned())
    })
    .await;
    assert_eq!(subject(&terminal, &token).await, "user-1");
}

async fn subject(terminal: &Terminal, token: &str) -> String {
    let reply = http::Connection::open(&Address::Tcp(terminal.instead_of(7411))).await.auth(token).await;
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.header("x-auth-subject").into()
}

#[tokio::test]
#[should_panic(expected = "no test knows how to treat `docker run countersign`")]
async fn a_command_that_no_test_knows_is_a_failure() {
    Terminal::open().enter("docker run countersign").await;
}

#[test]
#[should_panic(expected = "no test knows how to treat a block of `bash`")]
fn a_block_that_no_test_knows_is_a_failure() {
    blocks("```bash\ncountersign dev\n```\n", "sh");
}
