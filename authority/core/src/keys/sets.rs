//! Making the sets of keys that audiences need, and freeing those that they have left.
//!
//! A record for each set holds the latest expiry of its tokens, and is raised before any token
//! passes it. Freeing a set expects that record unchanged, and a call that has raised it starts
//! again and so sees whether the set is still there.

use super::Keys;
use crate::Result;
use crate::model::{Digest, Keyring, Purpose};
use crate::replica::CallState;
use crate::rules::{horizon::MARGIN, key_sets};
use crate::store::{self, Change, Record, RecordWrite, retrying};
use countersign_shared::clock::Time;
use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

const USES: &str = "key-use/";

/// What this replica knows those records to say, at the least.
#[derive(Default)]
pub struct RecordedUses(Mutex<HashMap<Purpose, Time>>);

impl RecordedUses {
    fn known(&self) -> MutexGuard<'_, HashMap<Purpose, Time>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A set whose tokens have all expired.
struct Unused {
    purpose: Purpose,
    owner: String,
    since: Time,
    /// Of its record; zero if it has none.
    version: u64,
}

fn record_key(purpose: &Purpose) -> String {
    format!(
        "{USES}{}",
        hex::encode(Digest::of(purpose.to_string().as_bytes()).0)
    )
}

impl Unused {
    fn free(&self, ring: &mut Keyring, change: &mut Change) {
        ring.sets.retain(|set| set.purpose != self.purpose);
        change.records.push(RecordWrite {
            expects: Some(self.version),
            ..RecordWrite::delete(record_key(&self.purpose))
        });
    }
}

impl Keys {
    /// Succeeds if the set is sure to outlast a token that expires then. Otherwise it makes sure,
    /// and conflicts.
    pub(crate) async fn require_set_until(
        &self,
        purpose: &Purpose,
        expires: Time,
        now: Time,
    ) -> Result<()> {
        if self
            .key_uses
            .known()
            .get(purpose)
            .is_some_and(|until| expires <= *until)
        {
            return Ok(());
        }
        let key = record_key(purpose);
        let stored = self.store.record(&key).await?;
        let mut until: Time = stored
            .as_ref()
            .map(Record::parse)
            .transpose()?
            .unwrap_or_default();
        if until < expires {
            // Further than needed, so that few calls write.
            until = expires + MARGIN.max(expires.since(now) / 4);
            let expects = Some(stored.map_or(0, |stored| stored.version));
            let write = RecordWrite {
                expects,
                expires_at: until + 2 * key_sets::KEPT_UNUSED,
                ..RecordWrite::put(key, &until)
            };
            self.store
                .commit(Change {
                    records: vec![write],
                    ..Change::default()
                })
                .await?;
        }
        let mut known = self.key_uses.known();
        known.retain(|_, until| now < *until);
        known.insert(purpose.clone(), until);
        Err(store::Error::Conflict.into())
    }

    /// Adds a set out of the realm's share. If that is full, unused sets make room: the realm's own
    /// first.
    pub(super) async fn add_set(&self, purpose: &Purpose, realm: &str) -> Result<()> {
        retrying(|| async {
            let state = self.replica.timely_state().await?;
            let mut ring = state.snapshot.keys.ring.clone();
            let mut change = Change::default();
            if ring.set(purpose).is_none() && !key_sets::has_room(&ring, realm) {
                let mut unused = self.unused_sets(&state).await?;
                unused.sort_by_key(|set| (set.owner == realm, std::cmp::Reverse(set.since)));
                while !key_sets::has_room(&ring, realm)
                    && let Some(set) = unused.pop()
                {
                    set.free(&mut ring, &mut change);
                }
            }
            key_sets::ensure(&mut ring, purpose, realm)?;
            self.save_keys(&state.snapshot, &ring, change)
                .await
                .map(drop)
        })
        .await
    }

    pub(crate) async fn free_unused_sets(&self, state: &CallState) -> Result<()> {
        let mut ring = state.snapshot.keys.ring.clone();
        let mut change = Change::default();
        for set in self.unused_sets(state).await? {
            if set.since + key_sets::KEPT_UNUSED <= state.head.now {
                set.free(&mut ring, &mut change);
            }
        }
        self.save_keys(&state.snapshot, &ring, change)
            .await
            .map(drop)
    }

    async fn unused_sets(&self, state: &CallState) -> Result<Vec<Unused>> {
        let sets = &state.snapshot.keys.ring.sets;
        if !sets.iter().any(|set| set.purpose.algorithm.is_secret()) {
            return Ok(Vec::new());
        }
        let records = self.store.records(USES, "", usize::MAX).await?;
        let records: HashMap<_, _> = records.iter().map(|record| (&record.key, record)).collect();
        let expired = state.head.now - self.config.clock_leeway - MARGIN;
        let mut unused = Vec::new();
        for set in sets {
            let record = records.get(&record_key(&set.purpose));
            let last_expiry = record.map(|record| record.parse()).transpose()?;
            if let Some(since) =
                key_sets::unused_since(set, last_expiry).filter(|since| *since < expired)
            {
                let version = record.map_or(0, |record| record.version);
                unused.push(Unused {
                    purpose: set.purpose.clone(),
                    owner: set.owner.clone(),
                    since,
                    version,
                });
            }
        }
        Ok(unused)
    }
}
