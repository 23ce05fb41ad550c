//! The commands of README.md and of the examples, read from those files and run as a newcomer would
//! run them.

mod examples;
mod guides;
mod terminal;
mod tutorial;

use crate::prelude::*;
use countersign_shared::listen::Address;
use terminal::{Terminal, blocks, commands, read};

#[tokio::test]
async fn the_readmes_commands_lead_to_a_sidecar_that_accepts_a_token() {
    let (readme, mut terminal) = (read("README.md"), Terminal::open());
    let (Some(_), Some(_)) = (tools::find("curl"), tools::find("jq")) else {
        return;
    };
    let mut tried_dev = false;
    for line in blocks(&readme, "sh")
        .iter()
        .flat_map(|block| commands(block))
    {
        if line == "examples/try" {
            // The tests' own build stands in for the one that it makes.
            assert!(read(&line).ends_with("/trial/countersign\" dev \"$@\"\n"));
            try_dev("countersign dev").await;
            tried_dev = true;
        } else if line == "tests/run" {
            // It is what runs this test.
            assert!(read(&line).starts_with("#!"));
        } else {
            terminal.enter(&line).await;
        }
    }
    assert!(tried_dev, "the README no longer starts `dev`");

    assert!(readme.contains("`http://127.0.0.1:7411/auth`"));
    assert_eq!(
        subject(&terminal, &terminal.run(".", "printf %s $TOKEN").await).await,
        "ann"
    );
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
    let reply = http::Connection::open(&Address::Tcp(terminal.instead_of(7411)))
        .await
        .auth(token)
        .await;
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
