//! Sends mail. None holds any text of the user's, so none can be made to say something else.

use super::{address, smtp};
use crate::settings::Mail;
use anyhow::anyhow;
use countersign_shared::text;
use lettre::message::Mailbox;
use lettre::message::header::{ContentType, MIME_VERSION_1_0};
use lettre::{AsyncTransport, Message};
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
    /// To the address that an account is to move to.
    NewAddress,
    /// To the address that it has, when the move is asked for and when it is made.
    AddressChanging,
    AddressChanged,
    /// To a verified address that an admin has moved it to.
    AddressGiven,
}

pub struct Mailer {
    settings: Mail,
    /// `None` prints.
    server: Option<(smtp::Transport, Mailbox)>,
    pub queue: Arc<Semaphore>,
    connections: Semaphore,
}

impl Mailer {
    pub fn new(settings: &Mail) -> anyhow::Result<Self> {
        let server = (!settings.smtp_url.is_empty())
            .then(|| anyhow::Ok((smtp::transport(settings)?, settings.from.parse()?)))
            .transpose()?;
        Ok(Self {
            settings: settings.clone(),
            server,
            queue: Arc::new(Semaphore::new(QUEUE)),
            connections: Semaphore::new(CONNECTIONS),
        })
    }

    /// The subject and the text.
    fn compose(&self, kind: Kind, token: &str) -> (&'static str, String) {
        let invite = |purpose: &str, url: &str| {
            let link = url.replace("{token}", token);
            format!(
                "Open this link to {purpose}:\n\n{link}\n\nIt works once, for an hour. If you did not ask for it, ignore this mail.\n"
            )
        };
        let Mail {
            reset_url,
            verify_url,
            ..
        } = &self.settings;
        match kind {
            Kind::Reset => ("Reset your password", invite("choose a new password", reset_url)),
            Kind::Verification => {
                ("Verify your email address", invite("confirm that this address is yours", verify_url))
            }
            Kind::NewAddress => {
                ("Confirm your new email address", invite("move your account to this address", verify_url))
            }
            Kind::AddressChanging => (
                "Your email address is about to change",
                "Someone who knows your password has asked to move your account to another address.\n\n\
                 If that was not you, reset your password now. That cancels the move.\n"
                    .into(),
            ),
            Kind::AddressChanged => (
                "Your email address has changed",
                "Your account has moved to another address, and this one no longer signs in.\n\n\
                 If you did not expect that, contact the service's support.\n"
                    .into(),
            ),
            Kind::AddressGiven => {
                ("Your email address has changed", "An administrator has moved your account to this address.\n".into())
            }
        }
    }

    /// `token` is for the kinds that have a link.
    pub async fn send(&self, kind: Kind, to: &str, token: &str) -> anyhow::Result<()> {
        let (subject, body) = self.compose(kind, token);
        self.send_text(to, subject, body).await
    }

    pub async fn send_text(&self, to: &str, subject: &str, body: String) -> anyhow::Result<()> {
        let Some((server, from)) = &self.server else {
            return Ok(writeln!(
                std::io::stdout(),
                "\nTo: {}\nSubject: {subject}\n\n{body}",
                text::printable(to)
            )?);
        };
        // In punycode, which needs no extension of the server's.
        let to = Mailbox::new(None, address::in_ascii(to).parse()?);
        let message = Message::builder()
            .from(from.clone())
            .to(to)
            .subject(subject)
            .message_id(None);
        let message = message
            .header(MIME_VERSION_1_0)
            .header(ContentType::TEXT_PLAIN)
            .body(body)?;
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
