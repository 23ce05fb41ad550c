//! Reads `--database-url`.

use super::connection::STATEMENTS;
use anyhow::{anyhow, ensure};
use secrecy::{ExposeSecret, SecretString};
use sqlx::{ConnectOptions, postgres::PgConnectOptions};

const URL_PARAMETERS: &[&str] = &[
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

/// No error quotes the URL, which may hold a password.
pub fn parse(url: &str, password: Option<&SecretString>) -> anyhow::Result<PgConnectOptions> {
    const FORM: &str = "--database-url is not a URL like postgres://USER@HOST/DATABASE?sslmode=verify-full";
    ensure!(url.starts_with("postgres://") || url.starts_with("postgresql://"), FORM);
    // The library would ignore any other, be it a misspelt `sslmode`, and log its value, be it a password.
    let query = url.split_once('?').map_or("", |(_, query)| query);
    let mut names = query.split('&').filter_map(|pair| pair.split('=').next().filter(|_| !pair.is_empty()));
    ensure!(
        names.all(|name| URL_PARAMETERS.contains(&name)),
        "--database-url has a parameter that is not one of {}",
        URL_PARAMETERS.join(", ")
    );
    let mut options: PgConnectOptions = url.parse().map_err(|_| anyhow!(FORM))?;
    if let Some(password) = password {
        options = options.password(password.expose_secret());
    }
    if options.get_application_name().is_none() {
        options = options.application_name("countersign");
    }
    // Poolers refuse start-up parameters that they do not know.
    Ok(options.extra_float_digits(None).statement_cache_capacity(STATEMENTS).disable_statement_logging())
}
