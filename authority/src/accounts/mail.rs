//! Sends the two kinds of mail. Neither holds any text of the user's, so neither can be made to say something else.

use crate::config::Mail;
use anyhow::{Context, anyhow, ensure};
use countersign_shared::text;
use lettre::message::{Mailbox, header::ContentType};
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use secrecy::ExposeSecret;
use std::{io::Write, sync::Arc, time::Duration};
use tokio::sync::Semaphore;

/// Mails that wait, and mails that are being sent.
const QUEUE: usize = 1024;
const CONNECTIONS: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(30);
/// Before each further attempt.
const PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(30)];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Reset,
    Verification,
}

pub struct Mailer {
    settings: Mail,
    /// `None` prints.
    server: Option<(AsyncSmtpTransport<Tokio1Executor>, Mailbox)>,
    pub queue: Arc<Semaphore>,
    connections: Semaphore,
}

impl Mailer {
    pub fn new(settings: &Mail) -> anyhow::Result<Self> {
        let server = (!settings.smtp_url.is_empty())
            .then(|| anyhow::Ok((transport(settings)?, settings.from.parse()?)))
            .transpose()?;
        Ok(Self {
            settings: settings.clone(),
            server,
            queue: Arc::new(Semaphore::new(QUEUE)),
            connections: Semaphore::new(CONNECTIONS),
        })
    }

    pub async fn send(&self, kind: Kind, to: &str, token: &str) -> anyhow::Result<()> {
        let (subject, purpose, url) = match kind {
            Kind::Reset => ("Reset your password", "choose a new password", &self.settings.reset_url),
            Kind::Verification => {
                ("Verify your email address", "confirm that this address is yours", &self.settings.verify_url)
            }
        };
        let link = url.replace("{token}", token);
        let body = format!(
            "Open this link to {purpose}:\n\n{link}\n\nIt works once, for an hour. If you did not ask for it, ignore this mail.\n"
        );
        let Some((server, from)) = &self.server else {
            return Ok(writeln!(std::io::stdout(), "\nTo: {}\nSubject: {subject}\n\n{body}", text::printable(to))?);
        };
        let message =
            Message::builder().from(from.clone()).to(Mailbox::new(None, to.parse()?)).subject(subject).message_id(None);
        let message = message.header(ContentType::TEXT_PLAIN).body(body)?;
        let mut pauses = PAUSES.into_iter();
        loop {
            let turn = self.connections.acquire().await;
            let failure = match tokio::time::timeout(TIMEOUT, server.send(message.clone())).await {
                Ok(Ok(_)) => return Ok(()),
                Ok(Err(error)) if error.is_permanent() => return Err(error.into()),
                Ok(Err(error)) => error.into(),
                Err(_) => anyhow!("no answer in 30 s"),
            };
            drop(turn);
            tokio::time::sleep(pauses.next().ok_or(failure)?).await;
        }
    }
}

fn transport(settings: &Mail) -> anyhow::Result<AsyncSmtpTransport<Tokio1Executor>> {
    const FORM: &str = "`accounts.mail.smtp_url` is not a URL like smtps://HOST or smtp://HOST:587?tls=required";
    countersign_shared::tls::install_provider();
    let url = &settings.smtp_url;
    ensure!(!url.contains('@'), "`accounts.mail.smtp_url` may not hold a login; set `username` and `password_file`");
    let mut builder = AsyncSmtpTransport::<Tokio1Executor>::from_url(url).context(FORM)?;
    if let (Some(username), Some(file)) = (&settings.username, &settings.password_file) {
        let host = url.parse::<http::Uri>().ok().and_then(|url| url.host().map(String::from)).unwrap_or_default();
        let is_private = url.starts_with("smtps:")
            || url.contains("tls=required")
            || ["localhost", "127.0.0.1", "[::1]"].contains(&&*host);
        ensure!(is_private, "the SMTP password would be sent in the clear; use smtps:// or add ?tls=required");
        builder =
            builder.credentials(Credentials::new(username.clone(), text::read_secret(file)?.expose_secret().into()));
    }
    Ok(builder.build())
}
