//! `countersign recover-admin`.

use super::output;
use crate::server::data_dir::{DataDir, create_secret};
use crate::server::flags::{DatabaseFlags, MasterKeyFlags};
use crate::server::{key_command, open_stores};
use anyhow::{Context, ensure};
use countersign_core::model::Digest;
use countersign_core::secrets::{api_key, master::MasterKey};
use countersign_core::store::Store;
use countersign_shared::{clock::Clock, ids};
use secrecy::ExposeSecret;
use std::{path::Path, path::PathBuf, process::ExitCode};

/// Replace a lost admin key. It needs the store and the master key; on SQLite, stop the authority
/// first
#[derive(clap::Args)]
pub struct Flags {
    /// Holds the SQLite store, and the master key unless that is named
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    database: DatabaseFlags,
    #[command(flatten)]
    master: MasterKeyFlags,
    /// The client that may do everything. Its earlier keys stop working; it is made if there is
    /// none
    #[arg(long, default_value = "admin", value_parser = |name: &str| ids::check_name(name).map(|()| name.to_owned()))]
    name: String,
    /// Write the API key to this new file, mode 0600
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// A TOML file that sets these flags, such as the authority's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

async fn master_key(flags: MasterKeyFlags, data_dir: Option<&Path>) -> anyhow::Result<MasterKey> {
    flags.check()?;
    if let Some(command) = &flags.master_key_command {
        let printed = key_command::run(command, flags.timeout()).await;
        return printed.context("--master-key-command");
    }
    let in_dir = data_dir.map(|dir| DataDir::at(dir).master_key());
    let path = flags.master_key_file.or(in_dir);
    let path = path
        .context("name the master key with --master-key-file, or its directory with --data-dir")?;
    MasterKey::read(&path).context("cannot load the master key")
}

pub async fn run(
    Flags {
        data_dir,
        database,
        master,
        name,
        out,
        ..
    }: Flags,
) -> anyhow::Result<ExitCode> {
    let master = master_key(master, data_dir.as_deref()).await?;
    let masters = [master.fingerprint().to_owned()];
    let (store, _lock) =
        match open_stores::postgres(&database, Clock::system(), Some(&masters)).await? {
            Some(postgres) => (postgres, None),
            None => {
                let dir = super::store::existing(
                    &data_dir.context("name the store with --data-dir or --database-url")?,
                )?;
                let lock = dir.lock().context("stop the authority first")?;
                (
                    open_stores::sqlite(&dir, Clock::system(), Some(&masters)).await?,
                    Some(lock),
                )
            }
        };

    // The file first, so that no key is ever in force that nobody has.
    let key = api_key::generate();
    ensure!(
        create_secret(&out, key.expose_secret())?,
        "{} exists; name a new file",
        out.display()
    );
    let outcome = countersign_core::clients::recover_admin(
        &store,
        &master,
        &name,
        Digest::of(key.expose_secret().as_bytes()),
    )
    .await;
    store.close().await;
    if outcome.is_err() {
        let _ = std::fs::remove_file(&out);
    }
    outcome?;
    output::print(format!(
        "Wrote {}. It is now the only API key of the client `{name}`.\n",
        out.display()
    ))
}
