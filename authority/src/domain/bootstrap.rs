//! Starting on a store: the first keys if it is empty, and the master key's check if it is not.

use super::replica::{self, CLIENTS, KEYRING, Loader, Replica};
use super::{Core, snapshot};
use crate::caller::event;
use crate::config::Config;
use crate::data_dir::{DataDir, create_secret};
use crate::limiter::Limiter;
use crate::model::{ANY, Client, Digest, EventKind};
use crate::rules::horizon::Terms;
use crate::rules::key_sets;
use crate::secrets::master::{MasterKey, MasterKeys};
use crate::secrets::{api_key, foreign, keyring};
use crate::settings::Settings;
use crate::store::{self, Change, LedgerStep, RecordWrite, Store};
use crate::stores::Stores;
use anyhow::{Context, ensure};
use countersign_shared::{clock::Clock, pool::Pool, text};
use secrecy::ExposeSecret;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

pub async fn bootstrap(
    settings: &Settings,
    dir: &DataDir,
    Stores { store, sessions, namespace, is_switched }: Stores,
    clock: Clock,
) -> anyhow::Result<Core> {
    let Settings { flags, config } = settings;
    let path = flags.master_key_file.clone().unwrap_or_else(|| dir.master_key());
    let is_empty = replica::read_keyring(&*store).await?.is_none();
    if is_empty && flags.master_key_file.is_none() && create_secret(&path, MasterKey::generate().expose_secret())? {
        tracing::info!(file = ?path, "wrote the master key; back it up apart from the database");
    }
    let master = MasterKey::read(&path).context(if is_empty || path.exists() {
        "cannot load the master key"
    } else {
        "the store's keys are encrypted, and the master key is missing; put it back or name it with --master-key-file"
    })?;
    if is_empty {
        first_start(&*store, dir, config, &master, &clock).await?;
    }
    let ring = replica::read_keyring(&*store).await?.context("the store has no keys")?;
    let fallback = flags.fallback_master_key_file.as_deref().map(MasterKey::read).transpose()?;
    let masters = Arc::new(MasterKeys { primary: master, fallback });
    ensure!(
        masters.find(&ring.master).is_ok(),
        "{} is the wrong master key: the store's keys are encrypted under another; name that one with --master-key-file",
        path.display()
    );
    let loader = Loader {
        store: store.clone(),
        masters: masters.clone(),
        issuer: flags.issuer.clone(),
        config: config.clone(),
        foreign: foreign::read_all(&config.issuers, &flags.issuer)?,
    };
    let core = Core {
        config: config.clone(),
        limiter: Limiter::new(sessions.clone(), clock.clone()),
        clock,
        replica: Replica::new(loader).await?,
        stopping: CancellationToken::new(),
        unready: CancellationToken::new(),
        issuer: flags.issuer.clone(),
        terms: Terms::of_replica(config),
        store,
        sessions,
        namespace,
        is_outdated: false.into(),
        snapshots: snapshot::Cache::default(),
        waiters: Default::default(),
        key_uses: Default::default(),
        rsa_signing: Pool::for_rsa(),
        rsa_decrypting: Pool::for_rsa(),
        feeds: super::issuers::feeds(&config.issuers)?,
        turns: Default::default(),
        spare_keys: Default::default(),
    };
    // With a wrong clock it starts all the same, and is not ready until that is mended.
    match core.replica.last_head().clocks.skew {
        Some(skew) => tracing::error!("{skew}; until then nothing is issued or swept"),
        None => drop(core.timely_moment().await?),
    }
    if is_switched {
        core.store.commit(Change { ledger: Some(LedgerStep::Leap(0)), ..Change::default() }).await?;
    }
    core.edit_keys(|ring, change| {
        if ring.master != masters.primary.fingerprint() {
            tracing::info!("encrypting the keys under the new master key");
            change.events.push(event(EventKind::MasterKeyChanged, ANY));
            keyring::rewrap(ring, core.replica.master(ring)?, &masters.primary).map_err(super::internal)?;
        }
        key_sets::mark_generated(ring);
        for purpose in config.public_purposes() {
            if key_sets::ensure(ring, &purpose, "")?.active.is_none() {
                tracing::warn!(set = %purpose, "its profiles cannot issue until its first key has been published for jwks_max_age");
            }
        }
        Ok(())
    })
    .await?;
    Ok(core)
}

/// The files are written before the store, so a crash in between leaves keys that the next start takes up.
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
    ensure!(api_key::is_well_formed(key), "{} is not an API key; remove it, and a new one is written", path.display());
    let admin = Client::root("admin", Digest::of(key), clock.now());
    let ring = keyring::first(config.public_purposes(), master, clock.now())?;
    let mut events = vec![super::clients::client_event(EventKind::ClientCreated, &admin)];
    events.extend(ring.sets.iter().filter_map(|set| {
        Some(event(EventKind::KeyActivated, ANY).target(&set.active.as_ref()?.kid).detail(set.purpose.to_string()))
    }));
    let records = vec![RecordWrite::put(KEYRING, &ring), RecordWrite::put(format!("{CLIENTS}{}", admin.name), &admin)];
    match store.commit(Change { records, events, ledger: Some(LedgerStep::Reconfigure(0)), ..Change::default() }).await
    {
        Ok(_) => tracing::info!(file = ?path, "made the first keys; the admin API key is in this file"),
        // Another replica came first. Unless it read this very file, the key in it opens nothing.
        Err(store::Error::Conflict) => {
            let theirs: Option<Client> =
                store.record(&format!("{CLIENTS}admin")).await?.map(|record| record.parse()).transpose()?;
            if is_ours && !theirs.is_some_and(|admin| admin.keys.iter().any(|held| held.digest.matches(key))) {
                std::fs::remove_file(&path)?;
                tracing::info!("another replica made the first keys, and has the admin API key");
            }
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}
