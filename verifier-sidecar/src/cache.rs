//! Verified tokens. A hit saves the cryptography and the parsing, never a check that can change.

use crate::Identity;
use hashlink::LinkedHashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// What the map and the allocator add to each entry.
const OVERHEAD: usize = 256;
const MOST_SHARDS: usize = 128;
/// Room for several of the longest tokens.
const SMALLEST_SHARD: usize = 256 << 10;

/// Keyed by the whole token and bounded in bytes. Only authentic tokens enter, so forgeries evict
/// nothing.
///
/// The oldest goes first, but one that has been used since its last turn goes to the back instead.
/// That costs a hit less than keeping them in order of use. By frequency, expired tokens that were
/// once busy would keep new ones out.
pub struct Cache {
    shards: Box<[Shard]>,
    shard_bytes: usize,
    hasher: ahash::RandomState,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    queue: LinkedHashMap<Box<[u8]>, Entry, ahash::RandomState>,
    bytes: usize,
}

struct Entry {
    identity: Arc<Identity>,
    /// What it counts for in `bytes`.
    weight: usize,
    is_used: bool,
}

impl Entries {
    /// Makes room first, so that the new one is not the one to go.
    fn add(&mut self, token: Box<[u8]>, identity: Arc<Identity>, most_bytes: usize) {
        let weight = token.len() + identity.weight() + OVERHEAD;
        let Some(rest) = most_bytes.checked_sub(weight) else {
            return;
        };
        self.shrink_to(rest);
        let entry = Entry {
            identity,
            weight,
            is_used: false,
        };
        let replaced = self.queue.insert(token, entry);
        self.bytes = self.bytes + weight - replaced.map_or(0, |old| old.weight);
    }

    fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes
            && let Some((token, mut oldest)) = self.queue.pop_front()
        {
            if std::mem::take(&mut oldest.is_used) {
                self.queue.insert(token, oldest);
            } else {
                self.bytes -= oldest.weight;
            }
        }
    }
}

impl Shard {
    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Cache {
    pub fn new(bytes: u64) -> Self {
        let bytes = usize::try_from(bytes).unwrap_or(usize::MAX);
        let count = (bytes / SMALLEST_SHARD).clamp(1, MOST_SHARDS);
        let shards = (0..count).map(|_| Shard::default()).collect();
        Self {
            shards,
            shard_bytes: bytes / count,
            hasher: ahash::RandomState::new(),
        }
    }

    pub fn is_off(&self) -> bool {
        self.shard_bytes == 0
    }

    /// Every kind of token ends in bytes that look random.
    fn shard(&self, token: &[u8]) -> MutexGuard<'_, Entries> {
        let end = &token[token.len().saturating_sub(16)..];
        self.shards[self.hasher.hash_one(end) as usize % self.shards.len()].lock()
    }

    pub fn get(&self, token: &[u8]) -> Option<Arc<Identity>> {
        if self.is_off() {
            return None;
        }
        let mut shard = self.shard(token);
        let entry = shard.queue.get_mut(token)?;
        entry.is_used = true;
        Some(entry.identity.clone())
    }

    pub fn insert(&self, token: &[u8], identity: &Arc<Identity>) {
        if !self.is_off() {
            let mut shard = self.shard(token);
            shard.add(token.into(), identity.clone(), self.shard_bytes);
        }
    }

    /// For a token whose identity has grown. One that has left the cache stays out.
    pub fn weigh_again(&self, token: &[u8]) {
        let mut shard = self.shard(token);
        if let Some((token, old)) = shard.queue.remove_entry(token) {
            shard.bytes -= old.weight;
            shard.add(token, old.identity, self.shard_bytes);
        }
    }

    /// Its entries, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        let shards = self.shards.iter().map(Shard::lock);
        shards.fold((0, 0), |(entries, bytes), shard| {
            (entries + shard.queue.len(), bytes + shard.bytes)
        })
    }

    pub fn clear(&self) {
        for shard in self.shards.iter() {
            *shard.lock() = Entries::default();
        }
    }
}
