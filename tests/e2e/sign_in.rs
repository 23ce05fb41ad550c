//! Sign-in at the sidecar.

mod flows;
mod sessions;
mod ways_in;

use crate::openid::{self, ANN, App, cli, registered};
use crate::prelude::*;
use countersign_tests::browser::Browser;
use countersign_tests::http::Reply;
use std::net::SocketAddr;

pub const SITE: &str = "https://wiki.test";

/// Registers an application for a site. Returns the sidecar's `[sign_in]`.
async fn table(authority: &Authority, name: &str, site: &str, flags: &str) -> String {
    let line = format!("{name} --redirect-uri {site}/_countersign/callback {flags}");
    let app = App::create_with(authority, &line).await;
    let file = authority.write(&format!("{name}.secret"), format!("{}\r\n", app.secret));
    format!(
        "[sign_in]\nclient_id = '{name}'\nclient_secret_file = {file:?}\npublic_url = '{site}'\n"
    )
}

/// A service behind a reverse proxy that signs browsers in, and a user of its authority.
pub struct Site {
    pub proxy: Fronted,
    pub authority: Authority,
    /// Her browser, as the authority sees it.
    pub ann: Browser,
    sidecar: SidecarBuilder,
    config: String,
}

impl Site {
    /// `accounts` continues the authority's table of that name.
    pub async fn start(accounts: &str, rules: &str) -> Self {
        let authority = openid::start(accounts).await;
        let sidecar = Sidecar::builder(&authority);
        Self::on(authority, sidecar, rules).await
    }

    pub async fn on(authority: Authority, sidecar: SidecarBuilder, rules: &str) -> Self {
        let key = authority.admin().key_for("sidecar", Role::Verifier).await;
        let sidecar = sidecar.key(&key);
        let table = table(&authority, "wiki", SITE, "--scope read --scope write").await;
        let config = format!("{rules}\n{table}");
        Self {
            proxy: Fronted::start(sidecar.clone(), &config).await,
            ann: registered(&authority, ANN).await,
            authority,
            sidecar,
            config,
        }
    }

    async fn another_sidecar(&self) -> Fronted {
        Fronted::start(self.sidecar.clone(), &self.config).await
    }

    /// A browser as the site sees it.
    pub fn tab(&self) -> Tab {
        Tab::at(&[self.proxy.address()])
    }

    /// Takes a redirect to the authority. Returns the path at the site that it sends Ann back to.
    pub async fn authorize(&mut self, sent: &Reply) -> String {
        assert_eq!(sent.status, 302, "{sent:?}");
        let returned = self.ann.get(sent.header("location")).await;
        returned.location().strip_prefix(SITE).unwrap().into()
    }

    pub async fn signed_in(&mut self) -> Tab {
        let mut tab = self.tab();
        let sent = tab.open("/").await;
        let callback = self.authorize(&sent).await;
        assert_eq!(
            tab.open(&callback).await.header("location"),
            format!("{SITE}/")
        );
        tab
    }

    async fn subject(&self, tab: &mut Tab) -> Target {
        Target::Subject(tab.seen("x-auth-subject").await)
    }
}

#[derive(Clone)]
pub struct Tab(pub Browser);

impl Tab {
    fn at(sidecars: &[SocketAddr]) -> Self {
        Self(Browser::new(sidecars))
    }

    /// The same cookies, at other sidecars.
    fn moved(&self, sidecars: &[SocketAddr]) -> Self {
        let mut moved = Self::at(sidecars);
        moved.0.cookies.clone_from(&self.0.cookies);
        moved
    }

    async fn send(&mut self, method: &str, path: &str, headers: &[(&'static str, &str)]) -> Reply {
        self.0.headers = headers
            .iter()
            .map(|(name, value)| (*name, (*value).into()))
            .collect();
        self.0.send(method, path, "").await
    }

    pub async fn open(&mut self, path: &str) -> Reply {
        self.send(
            "GET",
            path,
            &[("sec-fetch-mode", "navigate"), ("sec-fetch-site", "none")],
        )
        .await
    }

    pub async fn fetch(&mut self, path: &str) -> Reply {
        self.send("GET", path, &[("sec-fetch-mode", "cors")]).await
    }

    /// A header that the service gets. Empty if it gets none.
    pub async fn seen(&mut self, header: &str) -> String {
        let seen = openid::ok(self.fetch("/").await);
        seen["headers"][header].as_str().unwrap_or_default().into()
    }

    /// The session's cookie: its name, and its value.
    fn cookie(&self) -> (String, String) {
        let mut cookies = self.0.cookies.clone().into_iter();
        cookies.find(|(name, _)| !name.ends_with("_flow")).unwrap()
    }
}
