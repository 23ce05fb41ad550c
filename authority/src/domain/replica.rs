//! What this process keeps in memory of the store: the keys, the clients and the end of the log.

use super::{Result, internal};
use crate::config::Config;
use crate::model::{Client, Credential, Cursor, Digest, Entry, Keyring};
use crate::rules::ledger::Ledger;
use crate::secrets::keys::Keys;
use crate::secrets::master::{MasterKey, MasterKeys};
use crate::shared_read::SharedRead;
use crate::store::{self, Change, Head, LedgerStep, Store};
use anyhow::anyhow;
use arc_swap::{ArcSwap, ArcSwapOption};
use countersign_proto::v1 as pb;
use countersign_shared::{clock::Time, reason::Refusal};
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};
use tokio::sync::watch;

pub const KEYRING: &str = "keyring";
pub const CLIENTS: &str = "client/";
/// Entries kept for watchers that are nearly current. The others read the table.
const RECENT: usize = 8192;

pub struct View {
    pub head: Cursor,
    pub config_version: u64,
    /// At least as new as every entry up to `head`.
    pub keys: Arc<Keys>,
    pub clients: Arc<Clients>,
}

#[derive(Default)]
pub struct Clients {
    pub by_name: BTreeMap<String, Arc<Client>>,
    /// The names of those that this version cannot read. They can do nothing here.
    pub unreadable: BTreeSet<String>,
    by_key: HashMap<Digest, Arc<Client>>,
    by_certificate: HashMap<String, Arc<Client>>,
}

impl Clients {
    pub fn holder(&self, credential: &Credential, now: Time) -> Option<&Arc<Client>> {
        match credential {
            Credential::Key(key) => self
                .by_key
                .get(key)
                .filter(|client| client.keys.iter().any(|held| held.digest == *key && held.works_at(now))),
            Credential::Certificate(name) => self.by_certificate.get(&**name),
        }
    }
}

/// Turns what is stored into a [`View`].
pub struct Loader {
    pub store: Arc<dyn Store>,
    pub masters: Arc<MasterKeys>,
    pub issuer: String,
    pub config: Config,
    /// The configured issuers, with the keys that are in files.
    pub foreign: Vec<pb::ForeignIssuer>,
}

pub struct Replica {
    loader: Loader,
    view: ArcSwap<View>,
    changed: watch::Sender<()>,
    recent: Mutex<VecDeque<Entry>>,
    polls: SharedRead<()>,
    /// As the last poll that succeeded found it. It is never older than the view.
    last_head: ArcSwap<Head>,
    /// Why the last poll failed.
    trouble: ArcSwapOption<Refusal>,
}

pub async fn leap(store: &dyn Store, used: u64, evidence: &str) -> Result<()> {
    tracing::warn!(evidence, "the store has lost commits, as after a restore; moving the revision far ahead");
    store.commit(Change { ledger: Some(LedgerStep::Leap(used)), ..Change::default() }).await?;
    Ok(())
}

pub async fn read_keyring(store: &dyn Store) -> store::Result<Option<Keyring>> {
    store.record(KEYRING).await?.as_ref().map(store::Record::parse).transpose()
}

impl Loader {
    /// Call it after reading the head that is passed.
    async fn load(&self, head: Cursor, config_version: u64, known: Option<&Arc<Keys>>) -> Result<View> {
        let ring = read_keyring(&*self.store).await?.ok_or_else(|| internal(anyhow!("the store has no keys")))?;
        let mut foreign = self.foreign.clone();
        super::issuers::add_fetched(&*self.store, &self.config.issuers, &mut foreign).await?;
        let keys = match known.filter(|known| known.ring == ring && known.foreign() == foreign) {
            Some(known) => known.clone(),
            None => {
                let (masters, issuer, leeway) = (self.masters.clone(), self.issuer.clone(), self.config.clock_leeway);
                // It parses every key, and there may be thousands. Polls take turns, so only one does this at a time.
                let opening = tokio::task::spawn_blocking(move || {
                    let master = masters.find(&ring.master)?;
                    Keys::open(ring, foreign, master, &issuer, leeway)
                });
                Arc::new(opening.await.unwrap_or_else(|error| Err(error.into())).map_err(internal)?)
            }
        };
        let mut clients = Clients::default();
        for record in self.store.records(CLIENTS, "", usize::MAX).await? {
            let Ok(client) = record.parse::<Client>().map(Arc::new) else {
                clients.unreadable.insert(record.key.trim_start_matches(CLIENTS).into());
                continue;
            };
            clients.by_key.extend(client.keys.iter().map(|key| (key.digest, client.clone())));
            clients.by_certificate.extend(client.certificate_names.iter().map(|name| (name.clone(), client.clone())));
            clients.by_name.insert(client.name.clone(), client);
        }
        Ok(View { head, config_version, keys, clients: Arc::new(clients) })
    }
}

impl Replica {
    pub async fn new(loader: Loader) -> Result<Self> {
        let head = loader.store.head().await?;
        Ok(Self {
            view: ArcSwap::from_pointee(loader.load(head.ledger.head, head.ledger.config_version, None).await?),
            last_head: ArcSwap::from_pointee(head),
            loader,
            changed: watch::Sender::new(()),
            recent: Mutex::default(),
            polls: SharedRead::default(),
            trouble: ArcSwapOption::empty(),
        })
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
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

    /// A view that reflects every commit made before the call. Concurrent callers share one poll.
    pub async fn sync(&self) -> Result<Arc<View>> {
        self.polls.get(|| async { self.trouble.store(self.poll().await.err().map(Arc::new)) }).await;
        self.trouble().map_or_else(|| Ok(self.view()), Err)
    }

    async fn poll(&self) -> Result<()> {
        let (store, old) = (&*self.loader.store, self.view());
        let mut ledger = self.read_head().await?;
        if (ledger.head, ledger.config_version) == (old.head, old.config_version) {
            return Ok(());
        }
        let mut entries = Vec::new();
        if ledger.head.revision > old.head.revision {
            entries = store.entries(old.head.revision + 1..=ledger.head.revision, None, RECENT).await?;
        }
        let follows = |entry: &Entry| entry.cursor.revision == old.head.revision + 1;
        let forked = entries.first().is_some_and(|entry| follows(entry) && entry.previous_tag != old.head.tag);
        if forked || ledger.has_lost(old.head) || ledger.config_version < old.config_version {
            leap(store, old.head.revision, "the log is not as this replica last saw it").await?;
            (ledger, entries) = (self.read_head().await?, Vec::new());
        }
        let view = if ledger.config_version == old.config_version {
            View { head: ledger.head, keys: old.keys.clone(), clients: old.clients.clone(), ..*old }
        } else {
            self.loader.load(ledger.head, ledger.config_version, Some(&old.keys)).await?
        };
        self.remember(entries, view.head);
        self.view.store(Arc::new(view));
        self.changed.send_replace(());
        Ok(())
    }

    async fn read_head(&self) -> Result<Arc<Ledger>> {
        let head = Arc::new(self.loader.store.head().await?);
        match (self.last_head.swap(head.clone()).clocks.skew, head.clocks.skew) {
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

    /// Up to `limit` entries that follow `cursor` without a gap and end by `head`. None, if the log cannot supply them.
    pub async fn entries_after(&self, cursor: Cursor, head: Cursor, limit: usize) -> Result<Vec<Entry>> {
        if cursor.revision >= head.revision {
            return Ok(Vec::new());
        }
        let entries = {
            let recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
            let first = recent.partition_point(|entry| entry.cursor.revision <= cursor.revision);
            let known = recent.range(first..).take_while(|entry| entry.cursor.revision <= head.revision);
            chain(cursor, known.take(limit).cloned())
        };
        if !entries.is_empty() {
            return Ok(entries);
        }
        Ok(chain(cursor, self.loader.store.entries(cursor.revision + 1..=head.revision, None, limit).await?))
    }
}

fn chain(cursor: Cursor, entries: impl IntoIterator<Item = Entry>) -> Vec<Entry> {
    let mut tag = cursor.tag;
    entries
        .into_iter()
        .take_while(|entry| std::mem::replace(&mut tag, entry.cursor.tag) == entry.previous_tag)
        .collect()
}
