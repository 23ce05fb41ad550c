//! What is revoked, in a set that requests read without waiting.

use crate::clock::Time;
use arc_swap::ArcSwap;
use countersign_proto::v1::{self as pb, EntryKind};
use sha2::{Digest, Sha256};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The hash by which the log names a token, session, subject or key. See `Revocation.target` in
/// `watch.proto`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target(pub [u8; 16]);

impl Target {
    pub fn token(realm: &str, jti: &str) -> Self {
        Self::hash(1, realm, jti)
    }

    pub fn session(realm: &str, sid: &str) -> Self {
        Self::hash(2, realm, sid)
    }

    pub fn subject(realm: &str, subject: &str) -> Self {
        Self::hash(3, realm, subject)
    }

    /// Turns a subject's target into that of its tokens that have no `sid`, and back.
    pub fn sessionless(mut self) -> Self {
        self.0[15] ^= 1;
        self
    }

    pub fn key(kid: &str) -> Self {
        Self::hash(4, "", kid)
    }

    /// Devices are never in the log, but stores index sessions by this.
    pub fn device(realm: &str, device: &str) -> Self {
        Self::hash(5, realm, device)
    }

    fn hash(kind: u8, realm: &str, id: &str) -> Self {
        // A realm's name is at most 64 bytes.
        let digest: [u8; 32] = Sha256::new_with_prefix([kind, realm.len() as u8])
            .chain_update(realm)
            .chain_update(id)
            .finalize()
            .into();
        Self(digest.first_chunk().copied().unwrap_or_default())
    }
}

/// What the log says of a revoked target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub revision: u64,
    /// The latest `exp` that the entry can match, in Unix seconds. 32 bits keep a million marks
    /// within 32 MB.
    pub tokens_until: u32,
    /// When the entry was written, in Unix seconds.
    pub written_at: u32,
}

/// A log entry's effect on the set.
#[derive(Clone, Copy, Debug)]
pub enum Update {
    Revoke(Target, Mark),
    /// Undoes revocations below this revision, so that replaying an old entry cannot undo a newer
    /// one.
    Reinstate(Target, u64),
}

#[derive(Debug, thiserror::Error)]
#[error("the log has an entry that this version does not understand; upgrade it")]
pub struct UnknownEntry;

impl Update {
    /// `None` for an entry that refuses nothing.
    pub fn from_wire(entry: &pb::Revocation) -> Result<Option<Self>, UnknownEntry> {
        let target = || {
            entry
                .target
                .as_ref()
                .try_into()
                .map(Target)
                .map_err(|_| UnknownEntry)
        };
        let seconds = |time: i64| u32::try_from(time.max(0)).unwrap_or(u32::MAX);
        let tokens_until = seconds(entry.tokens_until);
        let written_at = seconds(entry.written_at);
        match entry.kind() {
            EntryKind::Token | EntryKind::Session | EntryKind::Subject | EntryKind::Key => {
                let mut target = target()?;
                if entry.spares_sessions && entry.kind() == EntryKind::Subject {
                    target = target.sessionless();
                }
                Ok(Some(Self::Revoke(
                    target,
                    Mark {
                        revision: entry.revision,
                        tokens_until,
                        written_at,
                    },
                )))
            }
            EntryKind::Reinstate => Ok(Some(Self::Reinstate(target()?, entry.revision))),
            EntryKind::KeysChanged => Ok(None),
            EntryKind::Unspecified => Err(UnknownEntry),
        }
    }

    fn target(&self) -> Target {
        let (Self::Revoke(target, _) | Self::Reinstate(target, _)) = self;
        *target
    }
}

const SHARDS: usize = 4096;

type Shard = ArcSwap<Vec<(Target, Mark)>>;

/// Revoked targets, in sorted shards that are copied on write: a reader takes no lock, and a write
/// copies little. There must be one writer at a time.
pub struct RevocationSet {
    shards: Box<[Shard]>,
    version: AtomicU64,
    /// The version that last changed each shard. Small enough to stay in the processor's cache, as
    /// the shards are not.
    changed: Box<[AtomicU64]>,
}

impl Default for RevocationSet {
    fn default() -> Self {
        let empty = Arc::new(Vec::new());
        let shards = (0..SHARDS).map(|_| ArcSwap::new(empty.clone())).collect();
        Self {
            shards,
            version: AtomicU64::new(1),
            changed: (0..SHARDS).map(|_| AtomicU64::new(0)).collect(),
        }
    }
}

fn shard_of(target: Target) -> usize {
    usize::from(u16::from_le_bytes([target.0[0], target.0[1]])) % SHARDS
}

impl RevocationSet {
    pub fn find(&self, target: Target) -> Option<Mark> {
        let shard = self.shards[shard_of(target)].load();
        shard
            .binary_search_by_key(&target, |(target, _)| *target)
            .ok()
            .map(|at| shard[at].1)
    }

    /// Rises after each [`Self::apply`], even of nothing. Never zero.
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// Like [`Self::find`], but may leave out a mark that a look after reading this version would
    /// have found too.
    pub fn find_since(&self, target: Target, version: u64) -> Option<Mark> {
        if self.changed[shard_of(target)].load(SeqCst) > version {
            self.find(target)
        } else {
            None
        }
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.load().len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Applies updates in order. Each shard is copied once, so large batches are cheap.
    pub fn apply(&self, mut updates: Vec<Update>) {
        let version = self.version() + 1;
        updates.sort_by_key(|update| shard_of(update.target()));
        for group in updates.chunk_by(|a, b| shard_of(a.target()) == shard_of(b.target())) {
            let slot = &self.shards[shard_of(group[0].target())];
            let old = slot.load();
            let mut shard = Vec::with_capacity(old.len() + group.len());
            shard.extend_from_slice(&old);
            for update in group {
                match (
                    *update,
                    shard.binary_search_by_key(&update.target(), |(target, _)| *target),
                ) {
                    (Update::Revoke(target, mark), Err(at)) => shard.insert(at, (target, mark)),
                    (Update::Revoke(_, mark), Ok(at)) => {
                        let known = &mut shard[at].1;
                        known.revision = known.revision.max(mark.revision);
                        known.tokens_until = known.tokens_until.max(mark.tokens_until);
                        known.written_at = known.written_at.max(mark.written_at);
                    }
                    (Update::Reinstate(_, revision), Ok(at)) if shard[at].1.revision < revision => {
                        shard.remove(at);
                    }
                    (Update::Reinstate(..), _) => {}
                }
            }
            shard.shrink_to_fit();
            slot.store(Arc::new(shard));
            self.changed[shard_of(group[0].target())].store(version, SeqCst);
        }
        self.version.store(version, SeqCst);
    }

    /// The latest expiry that [`Self::forget`] would drop a mark for.
    pub fn latest_until(&self, cutoff: Time) -> Option<Time> {
        let latest = |shard: &Shard| {
            shard
                .load()
                .iter()
                .map(|(_, mark)| expiry(mark))
                .filter(|time| *time <= cutoff)
                .max()
        };
        self.shards.iter().filter_map(latest).max()
    }

    /// Drops the marks whose tokens all expire by `cutoff`.
    pub fn forget(&self, cutoff: Time) {
        for slot in &self.shards {
            let shard = slot.load();
            if shard.iter().any(|(_, mark)| expiry(mark) <= cutoff) {
                let mut kept = Vec::clone(&shard);
                kept.retain(|(_, mark)| expiry(mark) > cutoff);
                kept.shrink_to_fit();
                slot.store(Arc::new(kept));
            }
        }
    }
}

fn expiry(mark: &Mark) -> Time {
    Time::from_seconds(mark.tokens_until.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};
    use std::collections::HashMap;

    /// Few targets in two shards, so that updates meet.
    fn target(n: u8) -> Target {
        Target([n % 2, 0, n, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0])
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, failure_persistence: None, ..Default::default() })]

        #[test]
        fn batching_and_replay_do_not_change_the_result(
            log in prop::collection::vec((0..8_u8, any::<bool>()), 1..40),
            batch in 1..10_usize,
        ) {
            let mut model = HashMap::new();
            let mut updates = Vec::new();
            for (&(n, revoke), revision) in log.iter().zip(1..) {
                model.insert(n, revoke.then_some(revision));
                let mark = Mark { revision, ..Mark::default() };
                updates.push(if revoke { Update::Revoke(target(n), mark) } else { Update::Reinstate(target(n), revision) });
            }
            let set = RevocationSet::default();
            set.apply(updates.clone());
            for chunk in updates.chunks(batch) {
                set.apply(chunk.to_vec());
                // A snapshot replays what is known; a revoked target must not slip through
                // meanwhile.
                prop_assert!(model.iter().all(|(&n, revoked)| revoked.is_none() || set.find(target(n)).is_some()));
            }
            for (n, revision) in model {
                prop_assert_eq!(set.find(target(n)).map(|mark| mark.revision), revision);
            }
        }
    }

    #[test]
    fn a_look_since_a_version_finds_every_later_mark() {
        let set = RevocationSet::default();
        let mark = Mark::default();
        let versions = [0, 1, 3].map(|n| {
            let before = set.version();
            set.apply(vec![Update::Revoke(target(n), mark)]);
            (target(n), before)
        });
        set.apply(Vec::new());
        for (target, before) in versions {
            assert!((0..=before).all(|version| set.find_since(target, version) == Some(mark)));
        }
        assert_eq!(
            set.find_since(target(0), versions[1].1),
            None,
            "its shard has not changed since"
        );
    }

    #[test]
    fn only_expired_marks_are_forgotten() {
        let set = RevocationSet::default();
        let mark = |tokens_until| Mark {
            tokens_until,
            ..Mark::default()
        };
        set.apply(vec![
            Update::Revoke(target(1), mark(10)),
            Update::Revoke(target(3), mark(20)),
        ]);
        assert_eq!(
            set.latest_until(Time::from_seconds(15)),
            Some(Time::from_seconds(10))
        );
        set.forget(Time::from_seconds(15));
        assert_eq!(
            (set.find(target(1)), set.find(target(3)), set.len()),
            (None, Some(mark(20)), 1)
        );
    }

    #[test]
    fn an_entry_of_an_unknown_kind_is_an_error() {
        assert!(
            Update::from_wire(&pb::Revocation {
                kind: 99,
                target: vec![0; 16].into(),
                ..Default::default()
            })
            .is_err()
        );
    }
}
