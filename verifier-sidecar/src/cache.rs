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
/// The least recently used goes first. By frequency, expired tokens that were once busy would keep
/// new ones out.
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
    by_use: LinkedHashMap<Box<[u8]>, Entry, ahash::RandomState>,
    bytes: usize,
}

struct Entry {
    identity: Arc<Identity>,
    /// What it counts for in `bytes`.
    weight: usize,
}

impl Entries {
    fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes
            && let Some((_, oldest)) = self.by_use.pop_front()
        {
            self.bytes -= oldest.weight;
        }
    }
}

impl Shard {
    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn weight(token: &[u8], identity: &Identity) -> usize {
    token.len() + identity.weight() + OVERHEAD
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
        Some(shard.by_use.to_back(token)?.identity.clone())
    }

    pub fn insert(&self, token: &[u8], identity: &Arc<Identity>) {
        let weight = weight(token, identity);
        if weight > self.shard_bytes {
            return;
        }
        let identity = identity.clone();
        let mut shard = self.shard(token);
        let replaced = shard
            .by_use
            .insert(token.into(), Entry { identity, weight });
        shard.bytes = shard.bytes + weight - replaced.map_or(0, |old| old.weight);
        shard.shrink_to(self.shard_bytes);
    }

    /// For a token whose identity has grown. One that has left the cache stays out.
    pub fn weigh_again(&self, token: &[u8]) {
        let mut shard = self.shard(token);
        let Some(entry) = shard.by_use.get_mut(token) else {
            return;
        };
        let now = weight(token, &entry.identity);
        let before = std::mem::replace(&mut entry.weight, now);
        shard.bytes = shard.bytes + now - before;
        shard.shrink_to(self.shard_bytes);
    }

    /// Its entries, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        let shards = self.shards.iter().map(Shard::lock);
        shards.fold((0, 0), |(entries, bytes), shard| {
            (entries + shard.by_use.len(), bytes + shard.bytes)
        })
    }

    pub fn clear(&self) {
        for shard in self.shards.iter() {
            *shard.lock() = Entries::default();
        }
    }
}
