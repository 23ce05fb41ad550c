//! The guides to sign-in at the sidecar and to MCP.

use super::terminal::{Terminal, blocks, commands, in_repository, read};
use crate::openid::chromium::in_chromium;
use crate::prelude::*;
use std::{fs, os::unix::fs::symlink};

/// Enters the guide's commands, beside a copy of its example on free ports.
async fn follow(guide: &str, example: &str) -> Terminal {
    let mut terminal = Terminal::open();
    let copy = terminal.dir().join(example);
    fs::create_dir_all(&copy).unwrap();
    for file in fs::read_dir(in_repository(example)).unwrap() {
        let path = file.unwrap().path();
        if let Ok(text) = fs::read_to_string(&path) {
            let moved = terminal.on_free_ports(&text);
            fs::write(copy.join(path.file_name().unwrap()), moved).unwrap();
        }
    }
    for line in blocks(&read(guide), "sh").into_iter().flat_map(commands) {
        if line != format!("npm install --prefix {example}") {
            terminal.enter(&line).await;
            continue;
        }
        super::examples::assert_installed(example);
        symlink(
            in_repository("tests/node/node_modules"),
            copy.join("node_modules"),
        )
        .unwrap();
    }
    terminal
}

/// An address that the guide gives its reader.
fn link(terminal: &Terminal, guide: &str, url: &str) -> String {
    assert_says(&read(guide), &format!("`{url}`"));
    terminal.on_free_ports(url)
}

#[tokio::test]
async fn the_web_guide_leads_to_a_site_that_signs_in_and_out() {
    let (Some(mut script), Some(_)) = (in_chromium("web_guide.js"), tools::find("python3")) else {
        return;
    };
    let guide = "docs/web-sign-in.md";
    let terminal = follow(guide, "examples/web").await;
    script.arg(link(&terminal, guide, "http://localhost:8080/"));
    assert_eq!(
        Process::spawn(&mut script).follow().await.success(),
        "done\n"
    );
}

#[tokio::test]
async fn the_mcp_guide_leads_the_sdks_client_to_a_tool_until_it_is_revoked() {
    let Some(mut script) = in_chromium("mcp_client.js") else {
        return;
    };
    let guide = "docs/mcp.md";
    let terminal = follow(guide, "examples/mcp").await;
    script.arg(link(&terminal, guide, "http://localhost:8080/mcp"));
    let key = fs::read_to_string(terminal.dir().join("trial/data/admin.key")).unwrap();
    let admin = Api::new(&format!("http://{}", terminal.instead_of(7400)), key.trim());
    crate::mcp::call_until_revoked(script, &admin).await;
}
