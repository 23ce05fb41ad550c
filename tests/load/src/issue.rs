//! `issue`, which also makes the token files of the other loads.

use crate::authority::{self, Authority};
use crate::drive::{Plan, Summary};
use crate::token_file;
use std::{cell::RefCell, path::PathBuf};

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    authority: Authority,
    #[command(flatten)]
    plan: Plan,
    #[arg(long, default_value = "default")]
    profile: String,
    /// Name a new device in each call
    #[arg(long)]
    devices: bool,
    /// Write the access tokens here
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// Write the refresh tokens here
    #[arg(long, value_name = "FILE", conflicts_with = "tokens")]
    sessions: Option<PathBuf>,
}

pub async fn run(flags: Flags) -> anyhow::Result<Summary> {
    let (file, kept) = (
        flags.tokens.as_ref().or(flags.sessions.as_ref()),
        RefCell::new(Vec::new()),
    );
    let call = async |connection: &mut _, _| {
        let device = if flags.devices {
            format!("device-{:x}", fastrand::u64(..))
        } else {
            String::new()
        };
        let pair = authority::issue_on(connection, &flags.profile, device).await?;
        if file.is_some() {
            kept.borrow_mut().push(if flags.tokens.is_some() {
                pair.access_token
            } else {
                pair.refresh_token
            });
        }
        Ok(())
    };
    let summary = flags.plan.drive(&flags.authority.server()?, call).await?;
    if let Some(file) = file {
        token_file::write(file, kept.take())?;
    }
    Ok(summary)
}
