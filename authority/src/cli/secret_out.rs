//! Handing over a secret that is shown only once.

use super::{output, remote::Link};
use crate::server::data_dir::create_secret;
use anyhow::{bail, ensure};
use serde_json::Value;
use std::{path::PathBuf, process::ExitCode};

#[derive(clap::Args)]
pub struct SecretOut {
    /// Write the secret to this new file, mode 0600, instead of showing it
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
}

impl SecretOut {
    /// Call it before the secret is made.
    pub fn check(&self) -> anyhow::Result<()> {
        if let Some(path) = &self.out {
            ensure!(!path.exists(), "{} exists; name a new file", path.display());
        }
        Ok(())
    }

    /// Prints `shown`, with the secret as its member `name` or with the file that has it.
    pub fn deliver(
        &self,
        link: &Link,
        mut shown: Value,
        name: &str,
        secret: String,
    ) -> anyhow::Result<ExitCode> {
        let written = self
            .out
            .as_ref()
            .map(|path| (path, create_secret(path, &secret)));
        match &written {
            Some((path, Ok(true))) => shown[format!("{name}_file")] = path.to_string_lossy().into(),
            // It cannot be fetched again, so it is shown rather than lost.
            _ => shown[name] = secret.into(),
        }
        let printed = output::record(link, &shown);
        match written {
            Some((_, Err(error))) => Err(error),
            Some((path, Ok(false))) => {
                bail!("{} exists, so the secret is shown instead", path.display())
            }
            _ => printed,
        }
    }
}
