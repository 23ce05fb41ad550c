//! The mail server that the configuration names.

use crate::settings::Mail;
use anyhow::{Context, bail, ensure};
use countersign_shared::{dial, text};
use lettre::transport::smtp::authentication::Credentials;
use lettre::{AsyncSmtpTransport, Tokio1Executor};
use secrecy::ExposeSecret;

const FORM: &str =
    "`accounts.mail.smtp_url` is not a URL like smtps://HOST or smtp://HOST:587?tls=required";

pub type Transport = AsyncSmtpTransport<Tokio1Executor>;

pub fn transport(settings: &Mail) -> anyhow::Result<Transport> {
    countersign_shared::tls::install_provider();
    let is_private = is_private(&settings.smtp_url)?;
    let mut builder = Transport::from_url(&settings.smtp_url).context(FORM)?;
    if let (Some(username), Some(file)) = (&settings.username, &settings.password_file) {
        ensure!(
            is_private,
            "the SMTP password would be sent in the clear; use smtps:// or add ?tls=required"
        );
        let password = text::read_secret(file)?;
        builder = builder.credentials(Credentials::new(
            username.clone(),
            password.expose_secret().into(),
        ));
    }
    Ok(builder.build())
}

/// Whether nobody on the way can read what is sent. The library ignores a parameter that it does
/// not know.
fn is_private(url: &str) -> anyhow::Result<bool> {
    ensure!(
        !url.contains('@'),
        "`accounts.mail.smtp_url` may not hold a login; set `username` and `password_file`"
    );
    let url: http::Uri = url
        .parse()
        .ok()
        .filter(|_| !url.contains('#'))
        .context(FORM)?;
    match (url.scheme_str(), url.query().unwrap_or_default()) {
        (Some("smtps"), "" | "tls=required") | (Some("smtp"), "tls=required") => Ok(true),
        (Some("smtp"), "" | "tls=opportunistic") => Ok(dial::is_loopback(&url)),
        (Some("smtp" | "smtps"), _) => bail!(
            "`accounts.mail.smtp_url` has a parameter that is not understood; for STARTTLS write ?tls=required, and \
             nothing else"
        ),
        _ => bail!(FORM),
    }
}
