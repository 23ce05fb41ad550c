//! MCP clients, and other applications that no admin has registered.

mod documents;
mod registration;

use crate::openid::{self, ANN, App, access, cli, ok, registered};
use crate::prelude::*;
use countersign_tests::browser::{Browser, Fields, Page};

const RESOURCE: &str = "https://tools.test";

/// `settings` continues the table.
fn outside(resource: &str, settings: &str) -> String {
    format!(
        "[accounts.outside_applications]\naudiences = ['{resource}']\nscopes = ['tools']\n{settings}\n"
    )
}

fn public(authority: &Authority, client_id: &str) -> App {
    App {
        name: client_id.into(),
        secret: String::new(),
        address: authority.http(),
        proof: None,
    }
}

/// Asks, and allows. Returns the way back.
async fn consent(app: &App, browser: &mut Browser, changes: Fields<'_>) -> Page {
    let page = app.ask(browser, changes).await;
    page.says(200, "has not checked this application");
    browser
        .submit(&page, CONSENT, &[("decision", "allow")])
        .await
}

const CONSENT: &str = "/account/answer";

/// `script` is `mcp_client.js`.
pub async fn call_until_revoked(mut script: std::process::Command, admin: &Api) {
    let mut client = Process::spawn(&mut script);
    let subject = until("a tool's answer", async || {
        assert!(!client.has_exited(), "{}", client.stderr());
        Some(client.stdout().strip_suffix('\n')?.to_owned())
    })
    .await;
    assert_eq!(admin.sessions_of(&subject).await.unwrap().len(), 2);
    admin
        .revoke_confirmed(Target::Subject(subject.clone()))
        .await;
    assert_eq!(
        client.finish().await.success(),
        format!("{subject}\ncut off\n")
    );
}

#[tokio::test]
async fn both_kinds_are_off_by_default() {
    let authority = openid::start("").await;
    let discovery = authority
        .get("/.well-known/oauth-authorization-server")
        .await
        .json();
    assert_eq!(discovery.get("registration_endpoint"), None);
    assert_ne!(discovery["client_id_metadata_document_supported"], true);
    let mut browser = Browser::new(&[authority.http()]);
    assert_eq!(
        browser.send("POST", "/oauth/register", "{}").await.status,
        404
    );
    let nobody = Port::claim();
    let app = public(
        &authority,
        &format!("https://{}/client.json", nobody.address()),
    );
    app.ask(&mut browser, &[])
        .await
        .says(400, "metadata documents are off");
}
