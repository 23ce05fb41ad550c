//! The keys that sign, encrypt and protect tokens.
//!
//! They are one record, changed by compare-and-swap, so any replica may take the next step of a
//! key's life.

mod admin;
mod id_tokens;
mod refresh_keys;
mod rotation;
mod sets;

pub use admin::{KeyReport, KeyState};

use crate::audit::caller::event;
use crate::model::{ANY, EventKind, Purpose, Succession};
use crate::rules::key_sets;
use crate::secrets::data_key::DataKey;
use crate::secrets::{keyring, master::MasterKey, private_key::PrivateKey};
use crate::{
    Result, config::Config, internal, replica::Replica, sidecars::Confirmations, store::Store,
};
use anyhow::Context;
use countersign_shared::clock::{Clock, Time};
use countersign_shared::pool::Pool;
use std::{collections::HashMap, sync::Arc};
use tokio::sync::Mutex;

pub struct Keys {
    config: Arc<Config>,
    clock: Clock,
    store: Arc<dyn Store>,
    replica: Arc<Replica>,
    confirmations: Arc<Confirmations>,
    key_uses: sets::RecordedUses,
    /// Held while the schedule is tended: keys that have been made but not yet stored.
    spare_keys: Mutex<HashMap<Purpose, PrivateKey>>,
    /// The threads that sign with RSA keys, and check them.
    pub rsa_signing: Pool,
}

impl Keys {
    pub(crate) fn new(
        config: &Arc<Config>,
        clock: &Clock,
        store: &Arc<dyn Store>,
        replica: &Arc<Replica>,
        confirmations: &Arc<Confirmations>,
    ) -> Self {
        Self {
            config: config.clone(),
            clock: clock.clone(),
            store: store.clone(),
            replica: replica.clone(),
            confirmations: confirmations.clone(),
            key_uses: Default::default(),
            spare_keys: Default::default(),
            rsa_signing: Pool::for_rsa(),
        }
    }

    /// Puts the keys under this master key, and asks for the sets that the profiles need.
    pub(crate) async fn fit_to_configuration(&self, master: &MasterKey) -> Result<()> {
        self.edit_keys(|ring, change| {
            if ring.master != master.fingerprint() {
                tracing::info!("encrypting the keys under the new master key");
                change.events.push(event(EventKind::MasterKeyChanged, ANY));
                keyring::rewrap(ring, self.replica.master(ring)?, master).map_err(internal)?;
            }
            if ring.data_key.is_none() {
                ring.data_key = Some(DataKey::generate(master).map_err(internal)?);
            }
            key_sets::mark_generated(ring);
            for purpose in self.config.public_purposes() {
                if key_sets::ensure(ring, &purpose, "")?.active.is_none() {
                    tracing::warn!(
                        set = %purpose,
                        "its profiles cannot issue until its first key has been published for jwks_max_age"
                    );
                }
            }
            Ok(())
        })
        .await?;
        Ok(())
    }

    /// It never changes.
    pub async fn data_key(&self) -> anyhow::Result<DataKey> {
        let snapshot = self.replica.call_state().await?.snapshot;
        let ring = &snapshot.keys.ring;
        let wrapped = ring
            .data_key
            .as_ref()
            .context("the store has no data key")?;
        DataKey::open(wrapped, self.replica.master(ring)?)
    }

    /// Brings back the dates that a clock which was ahead has left. They would hold rotations back.
    pub(crate) async fn forget_future_dates(&self, now: Time, caches_until: Time) -> Result<()> {
        self.edit_keys(|ring, _| {
            for key in ring.sets.iter_mut().flat_map(Succession::keys_mut) {
                key.activated_at = key.activated_at.min(Some(now));
                if let Some(published) = &mut key.published {
                    published.cached_until = published.cached_until.min(caches_until);
                }
            }
            Ok(())
        })
        .await?;
        Ok(())
    }
}
