//! Whom a connection to PostgreSQL trusts: what `sslmode` and `sslrootcert` mean to libpq.

use anyhow::{Context, ensure};
use countersign_shared::tls;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use std::path::{Path, PathBuf};

/// `roots` is the URL's `sslrootcert`, and `has_mode` whether it has an `sslmode`.
pub fn apply(
    options: PgConnectOptions,
    roots: Option<&str>,
    has_mode: bool,
) -> anyhow::Result<PgConnectOptions> {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let named = roots
        .filter(|name| !name.is_empty())
        .map(String::from)
        .or_else(|| variable("PGSSLROOTCERT"));
    let mode = options.get_ssl_mode();
    let (mode, file) =
        match (mode, named.as_deref()) {
            (_, Some("system")) => {
                let is_default = !has_mode && variable("PGSSLMODE").is_none();
                ensure!(
                    is_default || matches!(mode, PgSslMode::VerifyFull),
                    "sslrootcert=system needs sslmode=verify-full"
                );
                (PgSslMode::VerifyFull, None)
            }
            (PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer, named) => {
                let problem =
                    "sslrootcert would not be checked under this sslmode; set sslmode=verify-full";
                ensure!(named.is_none() || roots.is_none(), problem);
                return Ok(options);
            }
            (_, named) => match (mode, named.map(PathBuf::from).or_else(usual_file)) {
                (PgSslMode::Require, None) => return Ok(options),
                (PgSslMode::Require, file) => (PgSslMode::VerifyCa, file),
                (PgSslMode::VerifyCa, file) => {
                    // Anyone can get a certificate from one of the system's authorities.
                    (
                        mode,
                        Some(file.context(
                            "sslmode=verify-ca needs sslrootcert=FILE; or use verify-full",
                        )?),
                    )
                }
                (_, file) => (mode, file),
            },
        };
    let pem = tls::roots_as_pem(file.as_deref()).map_err(anyhow::Error::msg)?;
    Ok(options.ssl_mode(mode).ssl_root_cert_from_pem(pem))
}

fn usual_file() -> Option<PathBuf> {
    Some(Path::new(&std::env::var_os("HOME")?).join(".postgresql/root.crt"))
        .filter(|file| file.exists())
}
