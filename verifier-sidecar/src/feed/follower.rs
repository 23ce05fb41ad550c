//! The sidecar's half of the Watch protocol, with no I/O: messages in, mirror and acks out.

use crate::mirror::Mirror;
use anyhow::{Context, bail, ensure};
use countersign_proto::v1::{self as pb, watch_response::Message};
use countersign_shared::{clock::Time, era::Era, keyset::KeySet, revocation::Update, seal, wire};
use std::{sync::Arc, time::Duration};

/// The smallest batch of a snapshot to apply at once.
const BATCH: usize = 16 * 1024;

#[derive(Debug, PartialEq)]
pub enum Progress {
    /// Part of a snapshot arrived.
    Loading,
    Applied,
    /// The lease was renewed.
    Current,
}

pub struct Follower {
    mirror: Arc<Mirror>,
    /// Opens the secrets that the authority sends. It never leaves this process.
    key: seal::SecretKey,
    asked: Duration,
    granted: Duration,
    /// Everything up to here is applied.
    cursor: Option<pb::Cursor>,
    /// Whether this stream's authority has shown that the cursor is a place in its own log.
    cursor_holds: bool,
    acked: Option<u64>,
    staged: Vec<Update>,
    batch: usize,
    pings: u64,
    /// The uptime at which the unanswered ping was sent.
    ping_sent: Option<i64>,
}

impl Follower {
    pub fn new(mirror: Arc<Mirror>, max_staleness: Duration) -> Self {
        Self {
            mirror,
            key: seal::SecretKey::generate(),
            asked: max_staleness,
            granted: max_staleness,
            cursor: None,
            cursor_holds: false,
            acked: None,
            staged: Vec::new(),
            batch: BATCH,
            pings: 0,
            ping_sent: None,
        }
    }

    /// Forgets what belonged to the previous stream.
    pub fn begin(&mut self) {
        self.cursor_holds = false;
        self.acked = None;
        self.ping_sent = None;
        self.staged = Vec::new();
    }

    pub fn cursor(&self) -> Option<pb::Cursor> {
        self.cursor.clone()
    }

    pub fn public_key(&self) -> seal::PublicKey {
        self.key.public_key()
    }

    pub fn lease(&self) -> Duration {
        self.granted
    }

    pub fn ping(&mut self) -> pb::Ping {
        self.pings += 1;
        self.ping_sent = Some(self.mirror.clock.uptime());
        pb::Ping { id: self.pings }
    }

    /// The ack that is due, if one is.
    pub fn ack(&mut self) -> Option<pb::Ack> {
        let revision = self.cursor.as_ref().filter(|_| self.cursor_holds)?.revision;
        (self.acked.replace(revision) != Some(revision)).then_some(pb::Ack { revision })
    }

    /// An error ends the stream, with the cursor no further than what was applied.
    pub fn receive(&mut self, response: pb::WatchResponse) -> anyhow::Result<Progress> {
        match response
            .message
            .context("the authority sent a message that this version does not know; upgrade it")?
        {
            Message::Keys(keys) => self
                .mirror
                .replace_keys(KeySet::with_secrets(&keys, |sealed| {
                    self.key.open(sealed).ok()
                })),
            Message::Entries(batch) => self.entries(batch.entries)?,
            Message::Snapshot(chunk) => return self.snapshot(chunk).map(|()| Progress::Loading),
            Message::Pong(pong) => return self.pong(pong).map(|()| Progress::Current),
        }
        Ok(Progress::Applied)
    }

    fn entries(&mut self, entries: Vec<pb::LogEntry>) -> anyhow::Result<()> {
        let mut cursor = self.cursor.clone();
        let mut updates = Vec::with_capacity(entries.len());
        for entry in entries {
            if cursor.is_none_or(|cursor| cursor.tag != entry.previous_tag) {
                self.cursor = None;
                bail!("the stream skipped an entry; asking for a snapshot");
            }
            updates.extend(Update::from_wire(&entry.change.unwrap_or_default())?);
            cursor = entry.cursor;
        }
        self.cursor_holds |= cursor != self.cursor;
        self.mirror.apply(updates);
        self.cursor = cursor;
        Ok(())
    }

    /// A snapshot adds to what is known, so a store that was restored cannot take a revocation
    /// back.
    fn snapshot(&mut self, chunk: pb::SnapshotChunk) -> anyhow::Result<()> {
        self.cursor_holds = false;
        let era = chunk.era.map(Era::from);
        if let Some(era) = era {
            self.mirror.floor.begin(era);
        }
        for revocation in &chunk.revocations {
            self.staged.extend(Update::from_wire(revocation)?);
        }
        // A batch copies the whole set, so batches grow with it to keep the total linear.
        if self.staged.len() >= self.batch || chunk.cursor.is_some() {
            self.mirror.apply(std::mem::take(&mut self.staged));
            self.batch = BATCH.max(self.mirror.revocations() / 8);
        }
        if chunk.cursor.is_some() {
            let general = Time::from(chunk.forgotten_until.unwrap_or_default());
            let of_era =
                era.map(|era| (era, chunk.era_forgotten_until.map_or(general, Time::from)));
            self.mirror.floor.raise_as_told(general, of_era);
            self.cursor = chunk.cursor;
            self.cursor_holds = true;
        }
        Ok(())
    }

    fn pong(&mut self, pong: pb::Pong) -> anyhow::Result<()> {
        let sent = self
            .ping_sent
            .take()
            .filter(|_| pong.id == self.pings)
            .context("a pong answered no ping")?;
        ensure!(
            self.cursor
                .as_ref()
                .is_some_and(|cursor| cursor.revision >= pong.head),
            "a pong came before its entries"
        );
        let granted = pong
            .max_staleness
            .and_then(wire::to_duration)
            .context("a pong granted no lease")?;
        self.granted = granted.min(self.asked);
        self.cursor_holds = true;
        self.mirror.renew(
            sent,
            self.granted,
            pong.now.context("a pong had no time")?.into(),
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Cache;
    use countersign_shared::clock::Clock;
    use proptest::{prelude::*, test_runner::RngSeed};

    const LEASE: Duration = Duration::from_secs(60);

    fn cursor(revision: u8) -> Option<pb::Cursor> {
        Some(pb::Cursor {
            revision: revision.into(),
            tag: vec![revision; 16].into(),
        })
    }

    fn entry(revision: u8, kind: i32) -> Message {
        let change = pb::Revocation {
            kind,
            target: vec![revision; 16].into(),
            ..Default::default()
        };
        let entry = pb::LogEntry {
            cursor: cursor(revision),
            previous_tag: vec![revision - 1; 16],
            change: Some(change),
        };
        Message::Entries(pb::Entries {
            entries: vec![entry],
        })
    }

    fn pong(id: u64, head: u64, now: Time) -> Message {
        Message::Pong(pb::Pong {
            id,
            head,
            max_staleness: Some(wire::from_duration(LEASE * 9)),
            now: Some(now.into()),
        })
    }

    impl Follower {
        fn after_snapshot() -> Self {
            let mut follower = Self::new(
                Arc::new(Mirror::new(Clock::frozen(Time(1000)), Cache::new(0))),
                LEASE,
            );
            follower
                .feed(Message::Snapshot(pb::SnapshotChunk {
                    cursor: cursor(0),
                    ..Default::default()
                }))
                .unwrap();
            follower
        }

        fn feed(&mut self, message: Message) -> anyhow::Result<Progress> {
            self.receive(pb::WatchResponse {
                message: Some(message),
            })
        }
    }

    #[test]
    fn the_lease_runs_from_when_the_ping_was_sent_and_no_longer_than_was_asked() {
        let mut follower = Follower::after_snapshot();
        let mirror = follower.mirror.clone();
        assert!(mirror.now_if_current().is_err());
        let id = follower.ping().id;
        mirror.clock.advance(LEASE - Duration::from_secs(1));
        follower.feed(pong(id, 0, Time(0))).unwrap();
        assert!(mirror.now_if_current().is_ok());
        mirror.clock.advance(Duration::from_secs(1));
        assert!(mirror.now_if_current().is_err());
    }

    #[test]
    fn expiry_is_judged_by_the_later_clock() {
        for (authority, judged) in [(Time(5), Time(1000)), (Time(9000), Time(9000))] {
            let mut follower = Follower::after_snapshot();
            let id = follower.ping().id;
            follower.feed(pong(id, 0, authority)).unwrap();
            assert_eq!(follower.mirror.now_if_current(), Ok(judged));
        }
    }

    #[test]
    fn a_pong_ahead_of_the_entries_grants_nothing() {
        let mut follower = Follower::after_snapshot();
        let id = follower.ping().id;
        assert!(follower.feed(pong(id, 1, Time(0))).is_err());
        assert!(follower.mirror.now_if_current().is_err());
    }

    #[test]
    fn an_entry_of_an_unknown_kind_is_never_acked() {
        let mut follower = Follower::after_snapshot();
        assert!(follower.feed(entry(1, 99)).is_err());
        assert_eq!(follower.ack(), Some(pb::Ack { revision: 0 }));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_order_of_entries_gets_an_ack_past_a_gap(revisions in prop::collection::vec(1..4_u8, 1..8)) {
            let mut follower = Follower::after_snapshot();
            let in_order = revisions.iter().zip(1..).take_while(|(revision, expected)| **revision == *expected).count();
            let mut acked = 0;
            for revision in revisions {
                let _ = follower.feed(entry(revision, pb::EntryKind::Token.into()));
                acked = follower.ack().map_or(acked, |ack| ack.revision);
            }
            prop_assert_eq!((acked as usize, follower.mirror.revocations()), (in_order, in_order));
        }
    }
}
