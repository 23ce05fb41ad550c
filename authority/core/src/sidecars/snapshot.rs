//! The revocations in force, built once for all the watchers that need them at about the same time.

use super::Sidecars;
use crate::Result;
use crate::{model::Cursor, rules::ledger::Ledger};
use countersign_proto::v1 as pb;
use prost::Message;
use std::{sync::Arc, time::Duration};
use tokio::{sync::Mutex, time::Instant};

const CHUNK: usize = 4096;
/// Less than the least time that an entry is kept, so that the log can be followed on from a
/// snapshot.
const SHELF_LIFE: Duration = Duration::from_secs(20);

pub struct Snapshot {
    pub cursor: Cursor,
    /// Encoded `SnapshotChunk`s, which take a quarter of the memory of decoded ones.
    pub chunks: Vec<bytes::Bytes>,
    /// Read last, so that its floors cover whatever was swept meanwhile.
    pub ledger: Arc<Ledger>,
    built: Instant,
}

#[derive(Default)]
pub struct Cache(Mutex<Option<Arc<Snapshot>>>);

impl Sidecars {
    /// Frees a snapshot that is too old to be given out.
    pub(crate) fn drop_old_snapshot(&self) {
        if let Ok(mut cached) = self.snapshots.0.try_lock() {
            cached.take_if(|snapshot| snapshot.built.elapsed() > SHELF_LIFE);
        }
    }

    /// A snapshot that is no newer than this replica's snapshot, and from which its log can be
    /// followed.
    pub(super) async fn revocation_snapshot(&self) -> Result<Arc<Snapshot>> {
        let mut cached = self.snapshots.0.lock().await;
        let head = self.replica.snapshot().head;
        // The log cannot be followed across the start of an era.
        let era = self
            .replica
            .last_head()
            .ledger
            .lowering
            .map_or(0, |lowering| lowering.era.revision);
        if let Some(snapshot) = cached
            .as_ref()
            .filter(|snapshot| snapshot.built.elapsed() <= SHELF_LIFE)
            && snapshot.cursor.revision >= era
            && (snapshot.cursor == head
                || !self
                    .replica
                    .entries_after(snapshot.cursor, head, 1)
                    .await?
                    .is_empty())
        {
            return Ok(snapshot.clone());
        }
        *cached = None;
        let expired = self.store.head().await?.ledger.forgotten_until;
        let mut chunks = Vec::new();
        let mut from = self
            .store
            .first_in_force(expired)
            .await?
            .unwrap_or(u64::MAX);
        loop {
            let entries = self
                .store
                .entries(from..=head.revision, Some(expired), CHUNK)
                .await?;
            let Some(last) = entries.last() else { break };
            from = last.cursor.revision + 1;
            let revocations = entries.iter().map(|entry| entry.revocation()).collect();
            chunks.push(
                pb::SnapshotChunk {
                    revocations,
                    ..Default::default()
                }
                .encode_to_vec()
                .into(),
            );
        }
        tracing::debug!(
            revision = head.revision,
            chunks = chunks.len(),
            "built a snapshot"
        );
        let ledger = self.store.head().await?.ledger;
        Ok(cached
            .insert(Arc::new(Snapshot {
                cursor: head,
                chunks,
                ledger,
                built: Instant::now(),
            }))
            .clone())
    }
}
