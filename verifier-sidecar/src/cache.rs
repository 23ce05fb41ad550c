//! Verified tokens. A hit saves the cryptography and the parsing, never a check that can change.

use crate::Identity;
use std::sync::Arc;

/// What moka and the allocator add to each entry.
const OVERHEAD: usize = 512;

/// Keyed by the whole token and bounded in bytes. Only authentic tokens enter, so forgeries evict nothing.
pub struct Cache(Option<moka::sync::Cache<Box<[u8]>, Arc<Identity>, ahash::RandomState>>);

impl Cache {
    pub fn new(bytes: u64) -> Self {
        Self((bytes > 0).then(|| {
            moka::sync::Cache::<Box<[u8]>, Arc<Identity>>::builder()
                .max_capacity(bytes)
                .weigher(|token, identity| {
                    u32::try_from(token.len() + identity.weight() + OVERHEAD).unwrap_or(u32::MAX)
                })
                // By frequency, expired tokens that were once busy would keep new ones out.
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build_with_hasher(ahash::RandomState::new())
        }))
    }

    pub fn is_off(&self) -> bool {
        self.0.is_none()
    }

    pub fn get(&self, token: &[u8]) -> Option<Arc<Identity>> {
        self.0.as_ref()?.get(token)
    }

    pub fn insert(&self, token: &[u8], identity: &Arc<Identity>) {
        if let Some(cache) = &self.0 {
            cache.insert(token.into(), identity.clone());
        }
    }

    /// Its entries, and their bytes.
    pub fn size(&self) -> (u64, u64) {
        self.0.as_ref().map_or((0, 0), |cache| {
            cache.run_pending_tasks();
            (cache.entry_count(), cache.weighted_size())
        })
    }

    pub fn clear(&self) {
        if let Some(cache) = &self.0 {
            cache.invalidate_all();
        }
    }
}
