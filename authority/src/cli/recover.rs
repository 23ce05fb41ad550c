//! `countersign recover-admin`.

use super::output;
use crate::server::data_dir::{DataDir, create_secret};
use crate::server::flags::DatabaseFlags;
use crate::server::open_stores;
use anyhow::{Context, ensure};
use countersign_core::model::Digest;
use countersign_core::secrets::{api_key, master::MasterKey};
use countersign_core::store::Store;
use countersign_shared::{clock::Clock, ids};
use secrecy::ExposeSecret;
use std::{path::PathBuf, process::ExitCode};

/// Replace a lost admin key. It needs the store and the master key; on SQLite, stop the authority
/// first
#[derive(clap::Args)]
pub struct Flags {
    /// Holds the SQLite store, and the master key unless that is named
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    database: DatabaseFlags,
    /// [default: master.key in the data directory]
    #[arg(long, value_name = "FILE")]
    master_key_file: Option<PathBuf>,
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

pub async fn run(
    Flags {
        data_dir,
        database,
        master_key_file,
        name,
        out,
        ..
    }: Flags,
) -> anyhow::Result<ExitCode> {
    let master = master_key_file.or_else(|| Some(DataDir::at(data_dir.as_ref()?).master_key()));
    let master = master
        .context("name the master key with --master-key-file, or its directory with --data-dir")?;
    let master = MasterKey::read(&master).context("cannot load the master key")?;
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
