//! The secrets that protect refresh tokens.

use super::Keys;
use crate::audit::caller::event;
use crate::model::{ANY, Client, EventKind, Keyring};
use crate::secrets::keyring;
use crate::store::Change;
use crate::{Result, internal};
use countersign_shared::reason::Reason;
use std::sync::{Mutex, PoisonError};

/// How many are in use at once.
const MOST_KEYS: usize = 256;

impl Keys {
    /// Returns the id of the key that is now in use.
    pub async fn rotate_refresh_key(&self, caller: &Client) -> Result<u32> {
        caller.require_root()?;
        self.edit_keys(|ring, change| {
            if ring.macs.len() >= MOST_KEYS {
                return Err(Reason::FailedPrecondition
                    .because(format!("{MOST_KEYS} refresh keys still have live sessions")));
            }
            self.add_refresh_key(ring, change)
        })
        .await?;
        tracing::info!(by = caller.name, "rotated the refresh key");
        Ok(self.replica.call_state().await?.snapshot.keys.macs.newest())
    }

    /// Revokes one key, or all. Returns the id of the key that is now in use, and those that were
    /// revoked.
    pub async fn revoke_refresh_key(
        &self,
        caller: &Client,
        id: Option<u32>,
        reason: &str,
    ) -> Result<(u32, Vec<u32>)> {
        caller.require_root()?;
        let revoked = Mutex::new(Vec::new());
        self.edit_keys(|ring, change| {
            let newest = ring.macs.last().map_or(0, |key| key.id);
            if id > Some(newest) {
                return Err(Reason::NotFound.because(format!(
                    "there is no such refresh key; the newest is {newest}"
                )));
            }
            let doomed: Vec<_> = ring
                .macs
                .iter()
                .map(|key| key.id)
                .filter(|held| id.is_none_or(|id| id == *held))
                .collect();
            if doomed.contains(&newest) {
                self.add_refresh_key(ring, change)?;
            }
            ring.macs.retain(|key| !doomed.contains(&key.id));
            change.events.extend(doomed.iter().map(|id| {
                event(EventKind::RefreshKeyRevoked, ANY)
                    .target(id)
                    .reason(reason)
            }));
            *revoked.lock().unwrap_or_else(PoisonError::into_inner) = doomed;
            Ok(())
        })
        .await?;
        let revoked = revoked.into_inner().unwrap_or_else(PoisonError::into_inner);
        tracing::info!(?revoked, by = caller.name, ?reason, "revoked refresh keys");
        Ok((
            self.replica.call_state().await?.snapshot.keys.macs.newest(),
            revoked,
        ))
    }

    fn add_refresh_key(&self, ring: &mut Keyring, change: &mut Change) -> Result<()> {
        let id = ring.macs.last().map_or(1, |key| key.id + 1);
        ring.macs
            .push(keyring::new_mac(id, self.replica.master(ring)?).map_err(internal)?);
        change
            .events
            .push(event(EventKind::RefreshKeyRotated, ANY).target(id));
        Ok(())
    }
}
