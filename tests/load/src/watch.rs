//! `watch`: as much of a sidecar as the authority can see, so that a thousand fit on one core.

use crate::authority::{AUDIENCE, Authority};
use crate::grpc::Server;
use anyhow::Context;
use countersign_proto::v1::watch_service_client::WatchServiceClient;
use countersign_proto::v1::{
    self as pb, watch_request::Message as Request, watch_response::Message as Response,
};
use countersign_shared::{ids, wire};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::{sync::mpsc, task::JoinSet, time::sleep};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Streaming, metadata::MetadataMap, transport::Endpoint};

/// All as a sidecar has them by default.
const MAX_STALENESS: Duration = Duration::from_secs(300);
const PING_INTERVAL: Duration = Duration::from_secs(5);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    #[command(flatten)]
    authority: Authority,
    /// How many, each on a connection of its own
    #[arg(long)]
    count: usize,
    /// Come back when a stream ends, as a sidecar does
    #[arg(long)]
    reconnect: bool,
}

/// Prints `watching` whenever every watcher has come to hold a lease.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    let server = flags.authority.server()?;
    let current = Arc::new(AtomicUsize::new(0));
    let mut watchers = JoinSet::new();
    for number in 0..flags.count {
        let mut hello = hello(number);
        let server = server.clone();
        let current = current.clone();
        watchers.spawn(async move {
            let mut backoff = FIRST_BACKOFF;
            loop {
                let mut outcome = Watcher::open(&server, hello.clone()).await;
                if let Ok(watcher) = &mut outcome {
                    if current.fetch_add(1, Relaxed) + 1 == flags.count {
                        println!("watching");
                    }
                    let ended = watcher.follow().await;
                    current.fetch_sub(1, Relaxed);
                    hello.cursor = watcher.cursor.take();
                    backoff = FIRST_BACKOFF;
                    outcome = ended.and(outcome);
                }
                if !flags.reconnect {
                    return outcome.map(drop);
                }
                sleep(backoff.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                backoff = LONGEST_BACKOFF.min(backoff * 2);
            }
        });
    }
    watchers
        .join_next()
        .await
        .context("there are no watchers")??
}

fn hello(number: usize) -> pb::Hello {
    pb::Hello {
        protocol_version: countersign_proto::WATCH_PROTOCOL,
        name: format!("watcher-{number}"),
        process_id: ids::random::<16>().into(),
        audiences: vec![AUDIENCE.into()],
        realms: vec![ids::DEFAULT_REALM.into()],
        max_staleness: Some(wire::from_duration(MAX_STALENESS)),
        ..Default::default()
    }
}

struct Watcher {
    outbox: mpsc::UnboundedSender<pb::WatchRequest>,
    inbox: Streaming<pb::WatchResponse>,
    pings: u64,
    cursor: Option<pb::Cursor>,
}

impl Watcher {
    /// Returns once it holds a lease.
    async fn open(server: &Server, hello: pb::Hello) -> anyhow::Result<Self> {
        let cursor = hello.cursor.clone();
        let (outbox, requests) = mpsc::unbounded_channel();
        outbox.send(pb::WatchRequest {
            message: Some(Request::Hello(hello)),
        })?;
        let mut request = tonic::Request::new(UnboundedReceiverStream::new(requests));
        let credentials = server
            .authorization
            .iter()
            .map(|value| (http::header::AUTHORIZATION, value.clone()));
        *request.metadata_mut() = MetadataMap::from_headers(credentials.collect());
        let channel = Endpoint::from(server.url.clone()).connect().await?;
        let mut watcher = Self {
            outbox,
            inbox: WatchServiceClient::new(channel)
                .watch(request)
                .await?
                .into_inner(),
            pings: 0,
            cursor,
        };
        watcher.renew().await?;
        Ok(watcher)
    }

    /// Ends only with an error.
    async fn follow(&mut self) -> anyhow::Result<()> {
        // Real sidecars do not ping in step.
        let mut pause = PING_INTERVAL.mul_f64(fastrand::f64());
        loop {
            let mut due = std::pin::pin!(sleep(std::mem::replace(&mut pause, PING_INTERVAL)));
            loop {
                tokio::select! {
                    () = &mut due => break,
                    received = self.receive() => drop(received?),
                }
            }
            self.renew().await?;
        }
    }

    async fn renew(&mut self) -> anyhow::Result<()> {
        self.pings += 1;
        self.send(Request::Ping(pb::Ping { id: self.pings }))?;
        while !matches!(self.receive().await?, Response::Pong(_)) {}
        Ok(())
    }

    /// The next message, acked if it calls for that.
    async fn receive(&mut self) -> anyhow::Result<Response> {
        let message = self
            .inbox
            .message()
            .await?
            .and_then(|response| response.message)
            .context("the stream ended")?;
        let cursor = match &message {
            Response::Snapshot(chunk) => chunk.cursor.as_ref(),
            Response::Entries(batch) => {
                batch.entries.last().and_then(|entry| entry.cursor.as_ref())
            }
            Response::Keys(_) | Response::Pong(_) => None,
        };
        if let Some(cursor) = cursor {
            self.cursor = Some(cursor.clone());
            self.send(Request::Ack(pb::Ack {
                revision: cursor.revision,
            }))?;
        }
        Ok(message)
    }

    fn send(&self, message: Request) -> anyhow::Result<()> {
        self.outbox
            .send(pb::WatchRequest {
                message: Some(message),
            })
            .context("the stream ended")
    }
}
