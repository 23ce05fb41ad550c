//! Other people's clients, unmodified, and every page, in Chromium.

use super::*;
use inbox::Inbox;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use tokio::net::TcpStream;

const APACHE_CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/apache/httpd.conf");

/// A script of `tests/node` that takes Chromium as its first argument.
pub fn in_chromium(script: &str) -> Option<Command> {
    let mut node = tools::node_with_packages()?;
    node.arg(format!("tests/node/{script}"));
    node.arg(tools::find("chromium")?.get_program());
    Some(node)
}

pub async fn start_reachable(more: &str) -> Authority {
    let builder = Authority::builder().issuer("http://{http}");
    builder.config(config(more)).start().await
}

/// An application on `localhost`, which is another site than the authority's `127.0.0.1`.
struct Trial {
    authority: Authority,
    app: App,
    port: Port,
    site: String,
}

impl Trial {
    async fn prepare(callback: &str) -> Self {
        let authority = start_reachable("").await;
        let port = Port::claim();
        let site = format!("http://localhost:{}", port.address().port());
        let line =
            format!("shop --redirect-uri {site}{callback} --post-logout-redirect-uri {site}/");
        let app = App::create_with(&authority, &line).await;
        registered(&authority, ANN).await;
        Self {
            authority,
            app,
            port,
            site,
        }
    }

    /// What both small applications take.
    fn arguments(&self) -> [String; 4] {
        let port = self.port.address().port().to_string();
        let App { name, secret, .. } = self.app.clone();
        [port, self.authority.issuer(), name, secret]
    }

    async fn run(&self, mut driver: Command, application: &mut Command, paths: [&str; 2]) {
        let mut application = Process::spawn(application);
        eventually("the application to listen", async || {
            assert!(!application.has_exited(), "the application did not start");
            TcpStream::connect(self.port.address()).await.is_ok()
        })
        .await;
        driver
            .args([&self.site, &self.authority.issuer()])
            .args(paths);
        let tokens = Process::spawn(&mut driver).follow().await.success();
        assert!(tokens.lines().count() >= 3, "{tokens}");
        let api = self.authority.admin();
        for token in tokens.lines() {
            assert_eq!(api.verdict(token).await, Err(Reason::TokenRevoked));
        }
    }
}

#[tokio::test]
async fn openid_client_signs_in_refreshes_and_signs_out() {
    let (Some(driver), Some(mut node)) = (in_chromium("sign_in.js"), tools::find("node")) else {
        return;
    };
    let trial = Trial::prepare("/callback").await;
    node.arg("tests/node/relying_party.js")
        .args(trial.arguments());
    trial
        .run(driver, &mut node, ["/refresh", "/sign-out"])
        .await;
}

#[tokio::test]
async fn authlib_signs_in_refreshes_and_signs_out() {
    let (Some(driver), Some(mut python)) = (in_chromium("sign_in.js"), tools::python()) else {
        return;
    };
    let trial = Trial::prepare("/callback").await;
    python
        .arg("tests/python/relying_party.py")
        .args(trial.arguments());
    trial
        .run(driver, &mut python, ["/refresh", "/sign-out"])
        .await;
}

#[tokio::test]
async fn mod_auth_openidc_signs_in_refreshes_signs_out_and_obeys_the_back_channel() {
    let (Some(mut driver), Some((mut apache, modules))) =
        (in_chromium("sign_in.js"), tools::apache())
    else {
        return;
    };
    let trial = Trial::prepare("/private/callback").await;
    let Trial {
        authority, site, ..
    } = &trial;
    let address = trial.port.address();
    let back_channel = format!("http://{address}/private/callback?logout=backchannel");
    cli(
        authority,
        &format!("app update shop --backchannel-logout-uri {back_channel}"),
    )
    .await;

    // Apache gives up being root, and must still read its pages.
    let root = tempfile::tempdir().unwrap();
    let shown = "<!--#echo var='OIDC_CLAIM_email' --> <!--#echo var='OIDC_access_token' -->";
    for (name, page) in [
        ("home", "<a href='/private/'>Enter</a>"),
        ("private", shown),
    ] {
        let path = root.path().join(name);
        std::fs::write(&path, page).unwrap();
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o644)).unwrap();
    }
    std::fs::set_permissions(root.path(), PermissionsExt::from_mode(0o755)).unwrap();
    apache
        .args(["-X", "-f", APACHE_CONFIG, "-d"])
        .arg(root.path())
        .env("ROOT", root.path())
        .env("MODULES", modules)
        .env("PORT", address.port().to_string())
        .env("ISSUER", authority.issuer())
        .env("CLIENT_SECRET", &trial.app.secret);
    driver.env("BACK_CHANNEL", "yes");
    let refresh = format!("/private/callback?refresh={site}/private/&access_token=TOKEN");
    let sign_out = format!("/private/callback?logout={site}/");
    trial.run(driver, &mut apache, [&refresh, &sign_out]).await;
}

#[tokio::test]
async fn openid_client_signs_a_command_line_in_by_the_device_flow() {
    let Some(mut node) = tools::node_with_packages() else {
        return;
    };
    let authority = start_reachable("").await;
    App::create(&authority, "cli --public").await;
    let mut browser = registered(&authority, ANN).await;
    let issuer = authority.issuer();
    let mut program = Process::spawn(node.args(["tests/node/device.js", &issuer, "cli"]));
    let link = until("its link", async || {
        assert!(!program.has_exited());
        Some(
            program
                .stdout()
                .strip_suffix('\n')?
                .strip_prefix(&issuer)?
                .to_owned(),
        )
    })
    .await;
    let page = browser.get(&link).await;
    let code = [("user_code", link.split_once('=').unwrap().1)];
    let page = browser.submit(&page, "/device", &code).await;
    browser
        .submit(&page, "/device", &[("decision", "allow")])
        .await;
    assert_says(&program.finish().await.success(), ANN);
}

#[tokio::test]
async fn axe_finds_nothing_on_any_page_wide_or_narrow_and_none_loads_from_elsewhere() {
    let (Some(mut script), Some(inbox)) = (in_chromium("pages.js"), Inbox::start().await) else {
        return;
    };
    let mail = pages::mail_config(&inbox);
    let authority = start_reachable(&format!("require_verified_email = true\n{mail}")).await;
    let application = Mock::start(|head, body| {
        let shown = format!("{} {}", head.method, String::from_utf8_lossy(&body));
        let reply = ::http::Response::builder().header("content-type", "text/plain");
        reply.body(shown).ok()
    });
    let application = application.await;
    let callback = format!("http://localhost:{}/callback", application.address().port());
    let line =
        format!("notes --title Notes --third-party --scope notes:read --redirect-uri {callback}");
    let app = App::create(&authority, &line).await;

    let mut browser = Browser::new(&[authority.http()]);
    for email in [ANN, BOB] {
        let account = json!({"email": email, "password": PASSWORD, "name": "Ann Lee"});
        ok(browser
            .send("POST", "/api/auth/register", &account.to_string())
            .await);
    }
    let issuer = authority.issuer();
    let link = async |email, page| {
        let start = format!("{issuer}/account/{page}?token=");
        format!("{start}{}", inbox.token(email, &start, 0).await)
    };
    let page = browser
        .get(link(ANN, "verify").await.strip_prefix(&issuer).unwrap())
        .await;
    browser
        .submit(&page, "/account/verify", &[("password", PASSWORD)])
        .await;
    let forgot = json!({"email": ANN}).to_string();
    browser
        .send("POST", "/api/auth/forgot-password", &forgot)
        .await;
    for (name, role) in [("Acme", "admin"), ("Globex", "member")] {
        cli(&authority, &format!("organization create {name}")).await;
        cli(
            &authority,
            &format!("organization set-member {name} {ANN} --role {role}"),
        )
        .await;
    }

    script
        .args([&issuer, &callback])
        .env("CLIENT_SECRET", &app.secret);
    script.args([link(ANN, "reset").await, link(BOB, "verify").await]);
    let checked = Process::spawn(&mut script).follow().await.success();
    assert!(checked.ends_with("signed-out\n"), "{checked}");
}
