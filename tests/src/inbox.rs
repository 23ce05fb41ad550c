//! A real SMTP server, and the links in the mail that it gets.

use crate::{Port, Process, eventually, tools, until};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

pub const SMTP_PASSWORD: &str = "the-mail-servers-password";
pub const RESET: &str = "https://app.example.com/reset#token=";
pub const VERIFY: &str = "https://app.example.com/verify#token=";

pub struct Inbox {
    server: Process,
    port: Port,
    password: NamedTempFile,
}

impl Inbox {
    pub async fn start() -> Option<Self> {
        let (mut python, port, password) = (
            tools::python()?,
            Port::claim(),
            NamedTempFile::new().unwrap(),
        );
        std::fs::write(&password, SMTP_PASSWORD).unwrap();
        python.args([
            "tests/python/smtp_server.py",
            &port.address().port().to_string(),
            SMTP_PASSWORD,
        ]);
        let mut server = Process::spawn(&mut python);
        eventually("the SMTP server to listen", async || {
            assert!(!server.has_exited(), "the SMTP server did not start");
            server.stderr().contains("listening")
        })
        .await;
        Some(Self {
            server,
            port,
            password,
        })
    }

    /// The table `[accounts.mail]` that sends here.
    pub fn config(&self) -> String {
        format!(
            "[accounts.mail]\nsmtp_url = 'smtp://{}'\nusername = 'mailer'\npassword_file = {:?}
            from = 'Example <accounts@example.com>'\nreset_url = '{RESET}{{token}}'\nverify_url = '{VERIFY}{{token}}'",
            self.port.address(),
            self.password.path(),
        )
    }

    pub fn mails(&self) -> Vec<Value> {
        self.server
            .stdout()
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .collect()
    }

    /// The token in a user's link of this kind, counting from 0.
    pub async fn token(&self, to: &str, link: &str, n: usize) -> String {
        until("a mail", async || {
            let mails = self.mails();
            let bodies = mails
                .iter()
                .filter(|mail| mail["to"] == json!([to]))
                .filter_map(|mail| mail["body"].as_str());
            bodies.filter_map(|body| token_in(body, link)).nth(n)
        })
        .await
    }
}

pub fn token_in(text: &str, link: &str) -> Option<String> {
    Some(text.split_once(link)?.1.split_once('\n')?.0.trim().into())
}
