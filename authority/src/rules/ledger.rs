//! The one row that every writer locks: where the log ends, and how long its entries must be kept.

use super::horizon::{Horizon, MARGIN};
use crate::model::{Cursor, Entry, NewEntry, RedisHome};
use aws_lc_rs::hmac;
use countersign_shared::{clock::Time, ids::Tag};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub head: Cursor,
    /// Rises whenever the keys or the clients change.
    pub config_version: u64,
    /// Revocations of tokens that expire up to this time may have been dropped.
    pub forgotten_until: Time,
    /// Until this time a sidecar may hold a lease that the store has lost.
    pub unconfirmed_until: Time,
    pub horizon: Horizon,
    /// Counts test writes. SQLite would skip one that changed no byte.
    pub probes: u64,
    /// Audit events are numbered above this, even if none is stored. Logins leave it, and so this row, as it is.
    #[serde(default)]
    pub audited: u64,
    /// `None` while sessions are kept in the SQL database.
    pub redis: Option<RedisHome>,
    /// Keys the second half of each tag, so that a watcher cannot make up a place in this log.
    lineage: Tag,
}

impl Ledger {
    pub fn new() -> Self {
        Self { head: Cursor { revision: 0, tag: Tag::random() }, lineage: Tag::random(), ..Self::default() }
    }

    /// The place whose tag starts as `random` does.
    fn place(&self, revision: u64, random: Tag) -> Cursor {
        let (key, mut tag) = (hmac::Key::new(hmac::HMAC_SHA256, &self.lineage.0), random);
        let mac = hmac::sign(&key, &[&revision.to_be_bytes(), &tag.0[..8]].concat());
        tag.0[8..].copy_from_slice(&mac.as_ref()[..8]);
        Cursor { revision, tag }
    }

    /// Whether a place that was seen before this ledger was read proves that the log has lost entries.
    pub fn has_lost(&self, seen: Cursor) -> bool {
        seen.revision >= self.head.revision && seen != self.head && self.place(seen.revision, seen.tag) == seen
    }

    pub fn append(&mut self, entry: &NewEntry, now: Time) -> Entry {
        let tokens_until = entry.tokens_until.unwrap_or_else(|| self.horizon.tokens_until(now));
        let sessions_until = entry.sessions_until.unwrap_or_else(|| self.horizon.sessions_until(now));
        let previous = self.head;
        self.head = self.place(previous.revision + 1, Tag::random());
        Entry {
            cursor: self.head,
            previous_tag: previous.tag,
            kind: entry.kind.into(),
            target: entry.target,
            tokens_until,
            // Even an entry that matches nothing stays a while, so that watchers can follow the chain through it.
            keep_until: tokens_until.max(sessions_until).max(now + MARGIN),
            written_at: now,
        }
    }

    /// Recovers from lost commits: moves the counter past every revision that they can have used.
    ///
    /// The clock in microseconds is past them all, as no log takes a million entries a second, and it stays below
    /// 2^53, which JSON parsers can hold, for two more centuries.
    pub fn leap(&mut self, used: u64, now: Time) -> Entry {
        self.head.revision = self.head.revision.max(used).max(now.0.saturating_mul(1000).unsigned_abs());
        self.config_version = self.config_version.max(self.head.revision) + 1;
        self.audited = self.audited.max(self.head.revision);
        self.unconfirmed_until = self.unconfirmed_until.max(now + self.horizon.longest_lease());
        self.append(&NewEntry::keys_changed(), now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_place_beyond_the_head_proves_a_loss() {
        let backup = Ledger::new();
        let mut live = backup.clone();
        let seen = live.append(&NewEntry::keys_changed(), Time(0)).cursor;
        assert!(backup.has_lost(seen));
        assert!(!live.has_lost(seen) && !Ledger::new().has_lost(seen));
        assert!(!live.has_lost(Cursor { revision: 100, ..seen }));
    }
}
