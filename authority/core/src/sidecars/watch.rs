//! The authority's half of the Watch protocol, for one watcher.

use super::Sidecars;
use crate::model::{Client, Credential, Cursor, Entry, LeaseId, Watcher};
use crate::replica::ConfigSnapshot;
use crate::rules::horizon;
use crate::secrets::keys::OpenKeys;
use crate::store::{Change, LeaseUpdate};
use crate::{Result, internal};
use countersign_proto::v1::{
    self as pb, watch_request::Message as Request, watch_response::Message as Response,
};
use countersign_shared::reason::{Reason, Refusal};
use countersign_shared::{ids::ProcessId, seal, wire};
use futures_util::{FutureExt, Stream, StreamExt, stream::FuturesUnordered};
use prost::Message;
use std::{pin::pin, sync::Arc, time::Duration};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

/// Entries in one message.
const BATCH: usize = 1024;
/// How long a watcher may go without sending, or without reading.
const SILENCE: Duration = Duration::from_secs(60);
/// How often a watcher is shown that its snapshot is being built. Below its least patience.
const HEARTBEAT: Duration = Duration::from_millis(200);

pub type Outbox = mpsc::Sender<std::result::Result<pb::WatchResponse, tonic::Status>>;

/// What a watcher says first.
pub struct Hello {
    pub watcher: Watcher,
    pub max_staleness: Duration,
    pub cursor: Option<Cursor>,
    pub public_key: Option<seal::PublicKey>,
    /// Earlier runs that it knows to be dead.
    pub dead: Vec<ProcessId>,
}

#[derive(PartialEq)]
enum Presence {
    Stays,
    /// The watcher has said goodbye.
    Left,
}

type Caller<'a> = (&'a Client, &'a Credential);

struct Feed<'a> {
    sidecars: &'a Sidecars,
    caller: Caller<'a>,
    watcher: Arc<Watcher>,
    outbox: &'a Outbox,
    granted: Duration,
    public_key: Option<seal::PublicKey>,
    /// How far the watcher has been sent. At first it is only the watcher's own claim.
    cursor: Option<Cursor>,
    keys: Option<Arc<OpenKeys>>,
    acked: u64,
}

impl Sidecars {
    /// Serves a watcher until it leaves, its key stops working, or the authority stops.
    pub async fn watch(
        &self,
        (caller, key): (&Client, &Credential),
        Hello {
            watcher,
            max_staleness,
            cursor,
            public_key,
            dead,
        }: Hello,
        inbox: impl Stream<Item = Request> + Unpin,
        outbox: &Outbox,
    ) -> Result<()> {
        watcher
            .realms
            .iter()
            .try_for_each(|realm| caller.require_realm(realm))?;
        caller.require_audiences(&watcher.audiences)?;
        if !dead.is_empty() {
            self.end_leases(
                dead.iter()
                    .map(|process| LeaseId::new(*process, &caller.name))
                    .collect(),
            )
            .await?;
            tracing::info!(sidecar = ?watcher.name, runs = dead.len(), "ended the leases of a sidecar's earlier runs");
        }
        let granted = max_staleness.min(self.config.max_verifier_staleness);
        let feed = Feed {
            sidecars: self,
            caller: (caller, key),
            watcher: Arc::new(watcher),
            outbox,
            granted,
            public_key,
            cursor,
            keys: None,
            acked: 0,
        };
        let ending = async {
            tokio::select! {
                biased;
                () = self.stopping.cancelled() => Reason::Unavailable.because("the authority is stopping"),
                refusal = self.key_withdrawn((caller, key)) => refusal,
            }
        };
        // A set polls only what has been woken, which spares each message a timer and a lock.
        let mut ending = FuturesUnordered::from_iter([ending]);
        tokio::select! {
            biased;
            Some(refusal) = ending.next() => Err(refusal),
            outcome = feed.run(inbox) => outcome,
        }
    }

    async fn end_leases(&self, ended_leases: Vec<LeaseId>) -> Result<()> {
        self.store
            .commit(Change {
                ended_leases,
                ..Change::default()
            })
            .await?;
        Ok(())
    }

    /// For a stream that has nothing to send: an overlap runs out with no change to the store.
    async fn key_withdrawn(&self, caller: Caller<'_>) -> Refusal {
        loop {
            if let Err(refusal) = self.require_key(caller, &self.replica.snapshot()) {
                return refusal;
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    fn require_key(&self, (client, key): Caller, snapshot: &ConfigSnapshot) -> Result<()> {
        match snapshot.clients.holder(key, self.clock.now()) {
            Some(holder) if holder.is(client) => Ok(()),
            _ => Err(key.lapsed()),
        }
    }
}

impl Feed<'_> {
    async fn run(mut self, inbox: impl Stream<Item = Request> + Unpin) -> Result<()> {
        let mut inbox = inbox.fuse();
        let mut news = self.sidecars.news.subscribe();
        self.examine_cursor().await?;
        self.catch_up().await?;
        let mut silence = pin!(sleep(SILENCE));
        loop {
            tokio::select! {
                _ = news.changed() => drop(self.catch_up().await?),
                message = inbox.next() => {
                    let Some(first) = message else { return Ok(()) };
                    // Whatever piled up during the last commit shares the next.
                    let waiting = std::iter::from_fn(|| inbox.next().now_or_never().flatten()).take(BATCH);
                    let messages = std::iter::once(first).chain(waiting).collect();
                    if self.answer(messages).await? == Presence::Left {
                        return Ok(());
                    }
                    silence.as_mut().reset(Instant::now() + SILENCE);
                }
                () = &mut silence => {
                    return Err(Reason::Unavailable.because("the watcher has sent nothing for a minute"));
                }
            }
        }
    }

    /// A sidecar that has seen more of this log than there is shows that the store was restored.
    async fn examine_cursor(&self) -> Result<()> {
        let Some(seen) = self.cursor else {
            return Ok(());
        };
        if self.sidecars.replica.sync().await?.head != seen
            && self.sidecars.store.head().await?.ledger.has_lost(seen)
        {
            self.sidecars
                .replica
                .skip_revisions(
                    seen.revision,
                    "a sidecar has seen entries that the log lacks",
                )
                .await?;
            self.sidecars.replica.sync().await?;
        }
        Ok(())
    }

    async fn answer(&mut self, messages: Vec<Request>) -> Result<Presence> {
        let before = self.acked;
        let mut ping = None;
        let store = &self.sidecars.store;
        for message in messages {
            match message {
                Request::Ack(ack) => {
                    self.acked = self.acked.max(
                        ack.revision
                            .min(self.cursor.map_or(0, |cursor| cursor.revision)),
                    );
                }
                Request::Ping(latest) => ping = Some(latest.id),
                Request::Goodbye(_) => {
                    self.sidecars
                        .end_leases(vec![self.watcher.lease_id()])
                        .await?;
                    return Ok(Presence::Left);
                }
                Request::UnknownKey(unknown) if self.watcher.realms.contains(&unknown.realm) => {
                    self.sidecars.issuers.want_issuer_keys(&unknown.realm)
                }
                Request::UnknownKey(_) => {}
                Request::Hello(_) => {
                    return Err(Reason::InvalidArgument.because("Hello may be sent only once"));
                }
            }
        }
        if let Some(id) = ping {
            // The lease first, then the head: a Revoke either sees this lease or is covered by this
            // head.
            let duration = horizon::with_margin(self.granted);
            store
                .update_lease(
                    &self.watcher,
                    LeaseUpdate::Renew {
                        acked: self.acked,
                        duration,
                    },
                )
                .await?;
            self.sidecars.replica.sync().await?;
            // A time that is too late would have the sidecar refuse good tokens, and drop its
            // revocations.
            let now = Some(self.sidecars.replica.last_head().clocks.earliest.into());
            let head = self.catch_up().await?.revision;
            let max_staleness = Some(wire::from_duration(self.granted));
            self.send(Response::Pong(pb::Pong {
                id,
                head,
                max_staleness,
                now,
            }))
            .await?;
        } else if self.acked > before {
            store
                .update_lease(
                    &self.watcher,
                    LeaseUpdate::Ack {
                        revision: self.acked,
                    },
                )
                .await?;
        }
        Ok(Presence::Stays)
    }

    /// Sends everything up to a head that is no older than the call, and returns that head.
    async fn catch_up(&mut self) -> Result<Cursor> {
        let mut head = self.send_keys().await?;
        while self.cursor != Some(head) {
            let entries = match self.cursor {
                Some(cursor) => {
                    self.sidecars
                        .replica
                        .entries_after(cursor, head, BATCH)
                        .await?
                }
                None => Vec::new(),
            };
            match entries.last() {
                Some(last) => {
                    self.cursor = Some(last.cursor);
                    self.send(Response::Entries(pb::Entries {
                        entries: entries.iter().map(Entry::to_wire).collect(),
                    }))
                    .await?;
                }
                None => head = self.send_snapshot().await?,
            }
        }
        Ok(head)
    }

    /// Sends the keys if they have changed. Returns the head that they cover.
    async fn send_keys(&mut self) -> Result<Cursor> {
        let snapshot = self.sidecars.replica.snapshot();
        self.sidecars.require_key(self.caller, &snapshot)?;
        let sent = self.keys.replace(snapshot.keys.clone());
        let watcher = &self.watcher;
        if sent.is_none_or(|sent| {
            !Arc::ptr_eq(&sent, &snapshot.keys) && !sent.is_same_for(&snapshot.keys, watcher)
        }) {
            self.send(Response::Keys(
                snapshot
                    .keys
                    .sealed_for(watcher, self.public_key)
                    .map_err(internal)?,
            ))
            .await?;
        }
        Ok(snapshot.head)
    }

    /// Returns a head that is at or after the snapshot's.
    async fn send_snapshot(&mut self) -> Result<Cursor> {
        // Acks so far may speak of another history.
        if self.acked > self.sidecars.replica.snapshot().head.revision {
            self.acked = 0;
        }
        let sidecars = self.sidecars;
        let mut building = pin!(sidecars.revocation_snapshot());
        let snapshot = loop {
            match timeout(HEARTBEAT, &mut building).await {
                Ok(snapshot) => break snapshot?,
                // Never waited for: this task may hold the lock that other watchers are queued on.
                Err(_) => drop(
                    self.outbox
                        .try_send(Ok(wrap(Response::Snapshot(pb::SnapshotChunk::default())))),
                ),
            }
        };
        let head = self.send_keys().await?;
        let era = snapshot.ledger.lowering.map(|lowering| lowering.era.into());
        for chunk in &snapshot.chunks {
            let chunk =
                pb::SnapshotChunk::decode(chunk.clone()).map_err(|error| internal(error.into()))?;
            self.send(Response::Snapshot(pb::SnapshotChunk { era, ..chunk }))
                .await?;
        }
        let last = pb::SnapshotChunk {
            revocations: Vec::new(),
            cursor: Some(snapshot.cursor.into()),
            forgotten_until: Some(snapshot.ledger.general_floor().into()),
            era,
            era_forgotten_until: era.map(|_| snapshot.ledger.forgotten_until.into()),
        };
        self.send(Response::Snapshot(last)).await?;
        self.cursor = Some(snapshot.cursor);
        Ok(head)
    }

    async fn send(&self, message: Response) -> Result<()> {
        let sent = self.outbox.send_timeout(Ok(wrap(message)), SILENCE).await;
        sent.map_err(|_| Reason::Unavailable.because("the watcher has stopped reading"))
    }
}

fn wrap(message: Response) -> pb::WatchResponse {
    pb::WatchResponse {
        message: Some(message),
    }
}
