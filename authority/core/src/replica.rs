//! What this process keeps in memory of the store: the keys, the clients and the end of the log.
//!
//! The copy is only a cache. Each call first reads the store's head, which names the version of the
//! keys and clients, and waits for a fresh copy if that differs. So no call acts on a key or a
//! client that had been withdrawn before it began, whichever replica withdrew it.

mod call_state;
pub(crate) mod fetched_keys;
mod snapshot;

pub use call_state::CallState;
pub use snapshot::{CLIENTS, ConfigSnapshot, read_keyring};
pub(crate) use snapshot::{KEYRING, Loader};

use crate::model::{Cursor, Entry, Keyring};
use crate::rules::{horizon::Lifetimes, ledger::Ledger};
use crate::secrets::master::MasterKey;
use crate::store::{Change, Head, LedgerStep, SharedRead};
use crate::{Result, internal};
use arc_swap::{ArcSwap, ArcSwapOption};
use countersign_shared::{clock::Clock, reason::Refusal};
use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};
use tokio::sync::watch;

/// Entries kept for watchers that are nearly current. The others read the table.
const RECENT: usize = 8192;

pub struct Replica {
    loader: Loader,
    clock: Clock,
    /// The longest that this replica's configuration grants.
    lifetimes: Lifetimes,
    /// Where this replica keeps sessions in Redis, if it does.
    redis_namespace: Option<String>,
    /// Another replica has moved the sessions elsewhere.
    has_lost_sessions: AtomicBool,
    snapshot: ArcSwap<ConfigSnapshot>,
    changed: watch::Sender<()>,
    recent: Mutex<VecDeque<Entry>>,
    polls: SharedRead<()>,
    /// As the last poll that succeeded found it. It is never older than the snapshot.
    last_head: ArcSwap<Head>,
    /// Why the last poll failed.
    trouble: ArcSwapOption<Refusal>,
}

impl Replica {
    pub(crate) async fn new(
        loader: Loader,
        clock: Clock,
        redis_namespace: Option<String>,
    ) -> Result<Self> {
        let head = loader.store.head().await?;
        Ok(Self {
            snapshot: ArcSwap::from_pointee(
                loader
                    .load(head.ledger.head, head.ledger.config_version, None)
                    .await?,
            ),
            last_head: ArcSwap::from_pointee(head),
            lifetimes: Lifetimes::of_replica(&loader.config),
            loader,
            clock,
            redis_namespace,
            has_lost_sessions: AtomicBool::new(false),
            changed: watch::Sender::new(()),
            recent: Mutex::default(),
            polls: SharedRead::default(),
            trouble: ArcSwapOption::empty(),
        })
    }

    pub fn snapshot(&self) -> Arc<ConfigSnapshot> {
        self.snapshot.load_full()
    }

    /// The `iss` claim.
    pub fn issuer(&self) -> &str {
        &self.loader.issuer
    }

    pub fn keeps_sessions_in_redis(&self) -> bool {
        self.redis_namespace.is_some()
    }

    pub fn last_head(&self) -> Arc<Head> {
        self.last_head.load_full()
    }

    /// The master key that this keyring is under.
    pub fn master(&self, ring: &Keyring) -> Result<&MasterKey> {
        self.loader.masters.find(&ring.master).map_err(internal)
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn trouble(&self) -> Option<Refusal> {
        self.trouble.load().as_deref().cloned()
    }

    /// A snapshot that reflects every commit made before the call. Concurrent callers share one
    /// poll.
    pub async fn sync(&self) -> Result<Arc<ConfigSnapshot>> {
        self.polls
            .get(|| async { self.trouble.store(self.poll().await.err().map(Arc::new)) })
            .await;
        self.trouble().map_or_else(|| Ok(self.snapshot()), Err)
    }

    /// Moves the log's head beyond a revision that is known to have been used.
    pub(crate) async fn skip_revisions(&self, used: u64, evidence: &str) -> Result<()> {
        tracing::warn!(
            evidence,
            "the store has lost commits, as after a restore; moving the revision far ahead"
        );
        let ledger = Some(LedgerStep::SkipRevisions(used));
        self.loader
            .store
            .commit(Change {
                ledger,
                ..Change::default()
            })
            .await?;
        Ok(())
    }

    async fn poll(&self) -> Result<()> {
        let store = &*self.loader.store;
        let old = self.snapshot();
        let mut ledger = self.read_head().await?;
        if (ledger.head, ledger.config_version) == (old.head, old.config_version) {
            return Ok(());
        }
        let mut entries = Vec::new();
        if ledger.head.revision > old.head.revision {
            entries = store
                .entries(old.head.revision + 1..=ledger.head.revision, None, RECENT)
                .await?;
        }
        let follows = |entry: &Entry| entry.cursor.revision == old.head.revision + 1;
        let forked = entries
            .first()
            .is_some_and(|entry| follows(entry) && entry.previous_tag != old.head.tag);
        if forked || ledger.has_lost(old.head) || ledger.config_version < old.config_version {
            self.skip_revisions(
                old.head.revision,
                "the log is not as this replica last saw it",
            )
            .await?;
            ledger = self.read_head().await?;
            entries = Vec::new();
        }
        let snapshot = if ledger.config_version == old.config_version {
            ConfigSnapshot {
                head: ledger.head,
                keys: old.keys.clone(),
                clients: old.clients.clone(),
                ..*old
            }
        } else {
            self.loader
                .load(ledger.head, ledger.config_version, Some(&old.keys))
                .await?
        };
        self.remember(entries, snapshot.head);
        self.snapshot.store(Arc::new(snapshot));
        self.changed.send_replace(());
        Ok(())
    }

    async fn read_head(&self) -> Result<Arc<Ledger>> {
        let head = Arc::new(self.loader.store.head().await?);
        match (
            self.last_head.swap(head.clone()).clocks.skew,
            head.clocks.skew,
        ) {
            (None, Some(skew)) => tracing::error!("{skew}; until then nothing is issued or swept"),
            (Some(_), None) => tracing::info!("the clocks agree again"),
            _ => {}
        }
        Ok(head.ledger.clone())
    }

    fn remember(&self, entries: Vec<Entry>, head: Cursor) {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        recent.extend(entries);
        // What does not lead to the head is of no use, and after a restore it would mislead.
        let surplus = match recent.back() {
            Some(last) if last.cursor == head => recent.len().saturating_sub(RECENT),
            _ => recent.len(),
        };
        recent.drain(..surplus);
    }

    /// Up to `limit` entries that follow `cursor` without a gap and end by `head`. None, if the log
    /// cannot supply them.
    pub async fn entries_after(
        &self,
        cursor: Cursor,
        head: Cursor,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        if cursor.revision >= head.revision {
            return Ok(Vec::new());
        }
        let entries = {
            let recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
            let first = recent.partition_point(|entry| entry.cursor.revision <= cursor.revision);
            let known = recent
                .range(first..)
                .take_while(|entry| entry.cursor.revision <= head.revision);
            chain(cursor, known.take(limit).cloned())
        };
        if !entries.is_empty() {
            return Ok(entries);
        }
        Ok(chain(
            cursor,
            self.loader
                .store
                .entries(cursor.revision + 1..=head.revision, None, limit)
                .await?,
        ))
    }
}

fn chain(cursor: Cursor, entries: impl IntoIterator<Item = Entry>) -> Vec<Entry> {
    let mut tag = cursor.tag;
    entries
        .into_iter()
        .take_while(|entry| std::mem::replace(&mut tag, entry.cursor.tag) == entry.previous_tag)
        .collect()
}
