//! `master.key` and `admin.key`: writing them at the first start, and checking the master key at
//! every one.

use super::data_dir::{DataDir, create_secret};
use super::settings::Settings;
use anyhow::{Context, ensure};
use countersign_core::config::Config;
use countersign_core::model::{Client, Digest};
use countersign_core::replica::{CLIENTS, read_keyring};
use countersign_core::secrets::api_key;
use countersign_core::secrets::master::{MasterKey, MasterKeys};
use countersign_core::store::{self, Store};
use countersign_shared::{clock::Clock, text};
use secrecy::ExposeSecret;

/// Returns master keys that open the store, which gets its first keys if it is empty.
pub async fn prepare(
    settings: &Settings,
    dir: &DataDir,
    store: &dyn Store,
    clock: &Clock,
) -> anyhow::Result<MasterKeys> {
    let flags = &settings.flags;
    let path = flags
        .master_key_file
        .clone()
        .unwrap_or_else(|| dir.master_key());
    let is_empty = read_keyring(store).await?.is_none();
    if is_empty
        && flags.master_key_file.is_none()
        && create_secret(&path, MasterKey::generate().expose_secret())?
    {
        tracing::info!(file = ?path, "wrote the master key; back it up apart from the database");
    }
    let primary = MasterKey::read(&path).context(if is_empty || path.exists() {
        "cannot load the master key"
    } else {
        "the store's keys are encrypted, and the master key is missing; put it back or name it with --master-key-file"
    })?;
    if is_empty {
        first_start(store, dir, &settings.file.core, &primary, clock).await?;
    }

    let ring = read_keyring(store)
        .await?
        .context("the store has no keys")?;
    let fallback = flags
        .fallback_master_key_file
        .as_deref()
        .map(MasterKey::read)
        .transpose()?;
    let masters = MasterKeys { primary, fallback };
    ensure!(
        masters.find(&ring.master).is_ok(),
        "{} is the wrong master key: the store's keys are encrypted under another; name that one with --master-key-file",
        path.display()
    );
    Ok(masters)
}

/// The files are written before the store, so a crash in between leaves keys that the next start
/// takes up.
async fn first_start(
    store: &dyn Store,
    dir: &DataDir,
    config: &Config,
    master: &MasterKey,
    clock: &Clock,
) -> anyhow::Result<()> {
    let path = dir.admin_key();
    let is_ours = create_secret(&path, api_key::generate().expose_secret())?;
    let key = text::read_secret(&path)?;
    let key = key.expose_secret().as_bytes();
    ensure!(
        api_key::is_well_formed(key),
        "{} is not an API key; remove it, and a new one is written",
        path.display()
    );

    match countersign_core::make_first_keys(store, config, master, Digest::of(key), clock.now())
        .await?
    {
        Ok(()) => {
            tracing::info!(file = ?path, "made the first keys; the admin API key is in this file")
        }
        // Another replica came first. Unless it read this very file, the key in it opens nothing.
        Err(store::Error::Conflict) => {
            let record = store.record(&format!("{CLIENTS}admin")).await?;
            let theirs: Option<Client> = record.map(|record| record.parse()).transpose()?;
            let works =
                theirs.is_some_and(|admin| admin.keys.iter().any(|held| held.digest.matches(key)));
            if is_ours && !works {
                std::fs::remove_file(&path)?;
                tracing::info!("another replica made the first keys, and has the admin API key");
            }
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}
