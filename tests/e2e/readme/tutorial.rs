//! The tutorial's commands print what it says that they do.

use super::terminal::{Terminal, commands, read};
use crate::prelude::*;

#[tokio::test]
async fn the_tutorial_ends_in_a_token_that_is_refused() {
    let (Some(_), Some(_), Some(_)) = (
        tools::find("curl"),
        tools::find("jq"),
        tools::find("python3"),
    ) else {
        return;
    };
    let tutorial = read("docs/tutorial.md");
    let mut terminal = Terminal::open();
    let mut printed = String::new();
    for block in tutorial.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", lines) => {
                printed.clear();
                for line in commands(lines) {
                    printed += &terminal.enter(&line).await;
                }
            }
            // An ellipsis stands for what differs from run to run.
            ("text", expected) => expected
                .split(['\n', '…'])
                .for_each(|part| assert_says(&printed, part)),
            (other, _) => panic!("no test knows how to treat a block of `{other}`"),
        }
    }
    assert_says(&printed, "TOKEN_REVOKED");
}
